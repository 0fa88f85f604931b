"""Direct minimization of the energy over occupied-virtual rotations. Unlike DIIS, it leaves a saddle point."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from ueg_jax.scf.integrator import Floats

EnergyAndFock = Callable[[list[Floats]], tuple[float, Floats]]
"""From the occupied orbitals of each spin to the energy, and the Fock matrix of each spin."""

_STEPS = 15  # after which the orbital energies that scale the rotations are out of date
_SOFTEST = 0.05  # hartree: the least gap that the scaling assumes


class _Channel:
    """One spin. Its occupied orbitals span C_occ + C_virt X (Thouless), and x is X times the roots of the gaps."""

    def __init__(self, energies: Floats, orbitals: Floats, is_occupied: Floats) -> None:
        self.orbitals, self.occupied, self.virtual = orbitals, np.flatnonzero(is_occupied), np.flatnonzero(~is_occupied)
        self.scale = np.maximum(energies[self.virtual, None] - energies[None, self.occupied], _SOFTEST) ** -0.5

    def _span(self, x: Floats) -> Floats:
        span = np.zeros((self.orbitals.shape[1], len(self.occupied)))
        span[self.occupied], span[self.virtual] = np.eye(len(self.occupied)), self.scale * x.reshape(self.scale.shape)
        return span

    def rotated(self, x: Floats) -> Floats:
        """All the orbitals after the rotation x, orthonormal and in their former order."""
        orbitals = np.empty_like(self.orbitals)
        orbitals[:, np.r_[self.occupied, self.virtual]] = self.orbitals @ np.linalg.qr(self._span(x), "complete")[0]
        return orbitals

    def gradient(self, x: Floats, fock: Floats) -> Floats:
        """The gradient of tr(F D) in x, with D = Y (YᵀY)⁻¹ Yᵀ for the span Y."""
        span = self._span(x)
        dual = np.linalg.solve(span.T @ span, span.T).T
        pull = self.orbitals.T @ fock @ self.orbitals @ dual
        return (2 * self.scale * (pull - span @ (dual.T @ pull))[self.virtual]).ravel()


def descended(energy_and_fock: EnergyAndFock, energies: Floats, orbitals: Floats, is_occupied: Floats) -> Floats:
    """The orbitals after some steps of L-BFGS. Each array has a first axis for the spins; a closed shell has one."""
    channels = list(map(_Channel, energies, orbitals, is_occupied))
    ends = np.cumsum([channel.scale.size for channel in channels])
    occupation = 2 / len(channels)

    def rotated(x: Floats) -> Floats:
        return np.array(list(map(_Channel.rotated, channels, np.split(x, ends[:-1]))))

    def energy_and_gradient(x: Floats) -> tuple[float, Floats]:
        energy, focks = energy_and_fock([channel[:, own] for channel, own in zip(rotated(x), is_occupied, strict=True)])
        return energy, occupation * np.concatenate(
            list(map(_Channel.gradient, channels, np.split(x, ends[:-1]), focks))
        )

    options = {"maxfun": _STEPS, "maxcor": _STEPS, "gtol": 1e-3, "ftol": 0}
    found = scipy.optimize.minimize(
        energy_and_gradient, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options
    )
    return rotated(found.x)
