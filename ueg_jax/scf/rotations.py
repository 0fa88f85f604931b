"""The energy minimized directly in rotations between filled and empty orbitals. Unlike DIIS, it leaves a saddle."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from ueg_jax.scf.integrator import Floats

EnergyAndFock = Callable[[list[Floats]], tuple[float, Floats]]
"""From the occupied orbitals of each spin to the energy, and the Fock matrix of each spin."""

_STEPS = 15  # after which the levels that scale the rotations are out of date
_SOFTEST = 0.05  # hartree: the least gap that the scaling assumes


class _Channel:
    """One spin. Its filled orbitals span C_filled + C_empty X (Thouless), and x is X times the roots of the gaps."""

    def __init__(self, levels: Floats, orbitals: Floats, filled: Floats) -> None:
        self.orbitals, self.full, self.empty = orbitals, np.flatnonzero(filled), np.flatnonzero(~filled)
        self.scale = np.maximum(levels[self.empty, None] - levels[None, self.full], _SOFTEST) ** -0.5

    def _span(self, x: Floats) -> Floats:
        span = np.zeros((self.orbitals.shape[1], len(self.full)))
        span[self.full], span[self.empty] = np.eye(len(self.full)), self.scale * x.reshape(self.scale.shape)
        return span

    def turned(self, x: Floats) -> Floats:
        """All the orbitals, orthonormal and in their places."""
        orbitals = np.empty_like(self.orbitals)
        orbitals[:, np.r_[self.full, self.empty]] = self.orbitals @ np.linalg.qr(self._span(x), "complete")[0]
        return orbitals

    def slope(self, x: Floats, fock: Floats) -> Floats:
        """Of tr(F D) in x, with D = Y (YᵀY)⁻¹ Yᵀ for the span Y."""
        span = self._span(x)
        dual = np.linalg.solve(span.T @ span, span.T).T
        pull = self.orbitals.T @ fock @ self.orbitals @ dual
        return (2 * self.scale * (pull - span @ (dual.T @ pull))[self.empty]).ravel()


def descended(energy_and_fock: EnergyAndFock, levels: Floats, orbitals: Floats, filled: Floats) -> Floats:
    """The orbitals after some steps of L-BFGS. Each array has a first axis for the spins; a closed shell has one."""
    channels = list(map(_Channel, levels, orbitals, filled))
    ends = np.cumsum([channel.scale.size for channel in channels])
    occupation = 2 / len(channels)

    def turned(x: Floats) -> Floats:
        return np.array(list(map(_Channel.turned, channels, np.split(x, ends[:-1]))))

    def energy_and_slope(x: Floats) -> tuple[float, Floats]:
        energy, focks = energy_and_fock([channel[:, own] for channel, own in zip(turned(x), filled, strict=True)])
        return energy, occupation * np.concatenate(list(map(_Channel.slope, channels, np.split(x, ends[:-1]), focks)))

    options = {"maxfun": _STEPS, "maxcor": _STEPS, "gtol": 1e-3, "ftol": 0}
    found = scipy.optimize.minimize(energy_and_slope, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options)
    return turned(found.x)
