"""Inputs for semilocal functionals, and Libxc's results on them."""

import jax
import numpy as np
from pyscf.dft import libxc

import ueg_jax as ueg
from tests.support import POINTS, densities

CHECK_POINT = (0.1, 0.05, 0.01, 0.004, 0.0016, 0.12, 0.03)
LIBXC = {"pbe": "GGA_{}_PBE", "pbesol": "GGA_{}_PBE_SOL", "r2scan": "MGGA_{}_R2SCAN"}


def uniform_tau(n):
    """Of one spin channel."""
    return 0.3 * (6 * np.pi**2) ** (2 / 3) * n ** (5 / 3)


def sample(low=1e-6, high=1e4, polarization=0.99, seed=0, parallel=False):
    """Seeded rows (n, ∇n, τ) for each spin, with 0.01 < s < 10, 0.001 < α < 30, and gradients at any angle."""
    rng, spins = np.random.default_rng(seed), []
    shared = rng.normal(size=(3, POINTS)), 10 ** rng.uniform(-2, 1, POINTS)
    up, down = densities(low, high, polarization)
    for n in (up, down):
        direction, s = shared if parallel else (rng.normal(size=(3, POINTS)), 10 ** rng.uniform(-2, 1, POINTS))
        wave_vector = (3 * np.pi**2 * (up + down if parallel else 2 * n)) ** (1 / 3)
        slope = 2 * wave_vector * s  # |∇n|/n
        tau = n * slope**2 / 8 + 10 ** rng.uniform(-3, 1.5, POINTS) * uniform_tau(n)
        spins.append([n, *(n * slope * direction / np.linalg.norm(direction, axis=0)), tau])
    return np.array(spins)


def inputs(rho):
    """Libxc's seven inputs as rows, from two spins' (n, ∇n, τ); or its three, from one density's."""
    if rho.ndim == 2:
        return np.array([rho[0], np.sum(rho[1:4] ** 2, axis=0), rho[4]])
    sigmas = [np.sum(rho[a, 1:4] * rho[b, 1:4], axis=0) for a, b in ((0, 0), (0, 1), (1, 1))]
    return np.array([*rho[:, 0], *sigmas, *rho[:, 4]])


def run(model, rows, **options):
    """`evaluate` on the rows of `inputs`."""
    if len(rows) == 3:
        return ueg.evaluate(model, rows[0], sigma=rows[1], tau=rows[2], **options)
    return ueg.evaluate(model, rows[0], rows[1], sigma=tuple(rows[2:5]), tau=tuple(rows[5:]), **options)


def filled(*points, dtype=np.float64):
    """Rows from a few points, repeated up to the shared size."""
    return np.resize(np.array(points, dtype), (POINTS, len(points[0]))).T


def fields(evaluation):
    """Each field that is there, as an array of shape (components, points)."""
    return {name: np.array(jax.tree.leaves(x)) for name, x in evaluation._asdict().items() if x is not None}


def libxc_code(name):
    family, _, part = name.partition("_")
    return "+".join(LIBXC[family].format(letter) for letter in (part.upper() or "XC"))


def from_libxc(code, rho, order=2):
    """Libxc's results in the form of `fields`."""
    is_meta = libxc.is_meta_gga(code)
    zk, first, second, third = libxc.eval_xc(code, rho if is_meta else rho[..., :4, :], spin=rho.ndim - 2, deriv=order)
    named = {"zk": zk} | dict(zip(("vrho", "vsigma", "vlapl", "vtau"), first, strict=False))
    names = "v2rho2 v2rhosigma v2sigma2 v2lapl2 v2tau2 v2rholapl v2rhotau v2lapltau v2sigmalapl v2sigmatau"
    named |= dict(zip(names.split(), second or (), strict=False))
    names = "v3rho3 v3rho2sigma v3rhosigma2 v3sigma3 v3rho2lapl v3rho2tau v3rhosigmalapl v3rhosigmatau v3rholapl2 "
    names += "v3rholapltau v3rhotau2 v3sigma2lapl v3sigma2tau v3sigmalapl2 v3sigmalapltau v3sigmatau2 v3lapl3 "
    names += "v3lapl2tau v3lapltau2 v3tau3"
    named |= dict(zip(names.split(), third or (), strict=False))
    return {name: np.atleast_2d(x.T) for name, x in named.items() if x is not None and "lapl" not in name}
