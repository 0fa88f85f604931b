import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from tests.exact import mp
from tests.support import close
from ueg_jax.numerics import arcsin, dilog, erfcx, fast_special, log1p_reciprocal, power, scaled_e1
from ueg_jax.numerics.fourier import radial_transform
from ueg_jax.numerics.precision import floats
from ueg_jax.numerics.roots import first_root


def test_dilogarithm_and_its_derivatives():
    x = np.array([-1e6, -3, -1, -0.4, -1e-9, 1e-9, 0.3, 0.5, 0.51, 0.9, 1 - 1e-12])
    close(dilog(x), [float(mp.re(mp.polylog(2, y))) for y in x], rtol=1e-14)
    close(jax.jit(jax.vmap(jax.grad(dilog)))(x), -np.log1p(-x) / x, rtol=1e-13)
    close(jax.jit(jax.grad(jax.grad(dilog)))(0.0), 0.5, rtol=1e-14)


def test_arcsine_keeps_the_digits_of_the_gap():
    gap = np.array([1e-25, 1e-12, 0.2, 0.5, 0.9, 1])
    close(jax.jit(arcsin)(1 - gap, gap), [float(mp.asin(1 - mp.mpf(g))) for g in gap], rtol=1e-15)


def test_log1p_reciprocal_at_both_ends():
    x = np.array([1e-150, 1e-8, 1, 1e8, 1e150])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log1p_reciprocal)))(x)
    close(value, [float(mp.log1p(1 / mp.mpf(y))) for y in x], rtol=1e-15)
    close(slope, -1 / (x * (1 + x)), rtol=1e-14)


def test_power_has_finite_derivatives_at_zero():
    third = jax.jit(jax.vmap(jax.grad(jax.grad(jax.grad(lambda x: power(x, 4, 3))))))
    close(third(np.array([0.0, 8.0])), [0, -8 / 27 / 32], rtol=1e-14)


def test_radial_transform_of_an_exponential():
    x, edges = np.array([0, 0.01, 1, 30, 300.0]), np.concatenate([[0], 2.0 ** np.arange(-6, 7, 0.5)])
    transform = jax.jit(lambda edges, x: radial_transform(lambda q: jnp.exp(-q), edges, x, x, 1))
    close(transform(edges, x), 2 / (1 + x**2) ** 2, rtol=1e-8)


def test_root_has_second_derivatives():
    def cube_root(a):
        return first_root(lambda x: x**3 - a, jnp.array(0.1), jnp.array(10.0)).x

    close(jax.jit(jax.grad(jax.grad(cube_root)))(8.0), -2 / 9 / 32, rtol=1e-12)


@pytest.mark.parametrize("value", [1j, "1", None, np.array([1 + 0j])])
def test_only_real_numbers_are_taken(value):
    with pytest.raises(TypeError, match="expected real numbers"):
        floats(value)


@pytest.mark.parametrize(
    "ours, exact",
    [(erfcx, lambda x: mpmath.exp(x * x) * mpmath.erfc(x)), (scaled_e1, lambda x: mpmath.exp(x) * mpmath.e1(x))],
)
def test_special_functions_and_their_slopes(ours, exact):
    x = np.r_[np.geomspace(1e-6, 1e6, 37), 3.999, 4.001]
    with mpmath.workdps(60):
        values, slopes = ([float(mpmath.diff(exact, mpmath.mpf(y), order)) for y in x] for order in (0, 1))
    close(ours(x), values, rtol=2e-13)
    close(jax.vmap(jax.grad(ours))(x), slopes, rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("ours, exact", [("erf", mpmath.erf), ("erfc", mpmath.erfc), ("arsinh", mpmath.asinh)])
def test_the_vectorized_error_function_and_arsinh(ours, exact, dtype):
    sizes = np.r_[0, np.geomspace(1e-20, 1e30, 101), np.linspace(0.1, 9, 90), np.inf]
    x = np.r_[sizes, -sizes].astype(dtype)
    expected = [float(exact(min(max(y, -50), 50) if ours != "arsinh" else y)) for y in x.tolist()]
    close(
        getattr(fast_special, ours)(jnp.asarray(x)), expected, rtol=8 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny
    )
    assert np.isnan(getattr(fast_special, ours)(jnp.asarray(np.nan, dtype)))
