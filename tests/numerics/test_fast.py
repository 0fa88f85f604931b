import functools

import jax
import numpy as np
import pytest

from tests.exact import mp
from tests.support import close, difference
from ueg_jax.compiler import dispatch
from ueg_jax.numerics import fast

EXACT = {
    "reciprocal": (lambda x: 1 / x, lambda x: 1 / x),
    "sqrt": (np.sqrt, mp.sqrt),
    "rsqrt": (lambda x: 1 / np.sqrt(x), lambda x: 1 / mp.sqrt(x)),
    "cbrt": (np.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "rcbrt": (lambda x: 1 / np.cbrt(x) + 0 * np.sqrt(np.sign(x)), lambda x: 1 / mp.cbrt(x)),
    "log": (np.log, mp.log),
    "log1p": (np.log1p, mp.log1p),
    "log1p_reciprocal": (
        lambda x: np.where(np.abs(x + 1.5) < 0.5, np.log((1 + x) / x), np.log1p(1 / x)),
        lambda x: mp.log1p(1 / x),
    ),
    "arcsin": (np.arcsin, mp.asin),
    "arctan": (np.arctan, mp.atan),
}
EXPONENTIAL = {"exp": np.exp, "expm1": np.expm1, "tanh": np.tanh}
CASES = [(name, {}) for name in EXACT] + [(name, {"divide": False}) for name in ("log", "log1p", "arctan")]


def normal_numbers(dtype):
    """Every exponent and both signs, with more points where the range reductions switch."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    wide = np.ldexp(rng.uniform(1, 2, 200_000), rng.integers(info.minexp, info.maxexp, 200_000)).clip(0, info.max)
    near_one = 1 + np.outer([-1, 1], 2.0 ** -rng.uniform(1, info.nmant, 5000)).ravel()
    x = np.concatenate([[info.tiny, info.max, 1], wide, rng.uniform(0.01, 8, 200_000), near_one]).astype(dtype)
    return np.concatenate([x, -x])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_within_four_ulp_and_right_at_the_ends(name, options, dtype):
    x = np.concatenate([np.array([0, np.inf, -np.inf, np.nan], dtype), normal_numbers(dtype)])
    if np.finfo(np.longdouble).eps >= np.finfo(dtype).eps:
        pytest.skip("this machine has no wider type to compare with")
    ours = np.asarray(jax.jit(functools.partial(getattr(fast, name), **options))(x))
    with np.errstate(all="ignore"):
        exact = EXACT[name][0](x.astype(np.longdouble))
        rounded = exact.astype(dtype)
        ulps = np.abs(ours - exact) / np.spacing(np.abs(rounded))
    special = ~np.isfinite(exact) | (exact == 0)
    assert ours.dtype == dtype
    np.testing.assert_array_equal(ours[special], rounded[special])
    assert ulps[~special & (np.abs(exact) >= np.finfo(dtype).tiny)].max() <= 4


@pytest.mark.parametrize("name", EXACT)
def test_values_against_mpmath_and_slopes_against_differences(name):
    x, f = np.array([0.05, 0.3, 0.7, 0.9]), jax.jit(jax.vmap(jax.value_and_grad(getattr(fast, name))))
    value, slope = f(x)
    close(value, [float(EXACT[name][1](mp.mpf(y))) for y in x], rtol=1e-15)
    close(slope, difference(EXACT[name][0], x, 1e-5), rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", EXPONENTIAL)
def test_the_exponentials_are_within_four_ulp_as_machine_code(name, dtype):
    info = np.finfo(dtype)
    to_the_limits = np.linspace(-1.1, 1.1, 100_001) * info.maxexp * np.log(2)
    x = np.concatenate([[0, np.inf, -np.inf, np.nan], normal_numbers(dtype), to_the_limits]).astype(dtype)
    if np.finfo(np.longdouble).eps >= info.eps:
        pytest.skip("this machine has no wider type to compare with")
    (ours,) = np.asarray(dispatch.call(lambda _, grids: [getattr(jax.numpy, name)(*grids)], (), [x]))
    with np.errstate(all="ignore"):
        exact = EXPONENTIAL[name](x.astype(np.longdouble))
        rounded = exact.astype(dtype)
        ulps = np.abs(ours - exact) / np.spacing(np.abs(rounded))
    special, normal = ~np.isfinite(rounded) | (rounded == 0), np.abs(exact) >= info.tiny
    np.testing.assert_array_equal(ours[special], rounded[special])
    assert ulps[~special & normal].max() <= 4
    assert np.abs(ours[~special & ~normal]).max(initial=0) <= info.tiny
