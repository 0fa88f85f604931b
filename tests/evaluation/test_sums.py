import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close, densities
from ueg_jax import grid_sum

MODEL = ueg.functional("chachiyo")


def at_points(model, densities):
    out = ueg.evaluate(model, *densities)
    return sum(densities) * out.zk + out.vrho[1] ** 2


@pytest.mark.parametrize(("count", "block"), [(100, 25), (101, 25), (100, 1), (7, 25), (0, 25)])
def test_every_point_counts_once(count, block):
    assert grid_sum(jnp.square, np.arange(count, dtype=float), block=block) == sum(k * k for k in range(count))


@pytest.mark.slow
def test_gradients_are_those_of_the_plain_sum():
    grids = tuple(n.reshape(7, 11) for n in densities(count=77))
    ours = jax.value_and_grad(lambda m, n: grid_sum(functools.partial(at_points, m), n, block=17), (0, 1))
    plain = jax.value_and_grad(lambda m, n: at_points(m, n).sum(), (0, 1))
    jax.tree.map(functools.partial(close, rtol=1e-11), jax.jit(ours)(MODEL, grids), jax.jit(plain)(MODEL, grids))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_grid():
    step = jax.jit(jax.grad(lambda m, n: grid_sum(functools.partial(at_points, m), n, block=1000)))
    grid = jax.ShapeDtypeStruct((10**6 + 3,), float)
    assert step.lower(MODEL, (grid, grid)).compile().memory_analysis().temp_size_in_bytes < 200_000


def test_what_is_not_a_sum_over_one_grid_is_refused():
    with pytest.raises(ValueError, match=r"one shape, but got \(3,\), \(2,\)"):
        grid_sum(jnp.add, np.ones(3), np.ones(2))
    with pytest.raises(ValueError, match="one number for each of 3 points"):
        grid_sum(jnp.mean, np.ones(3))
    with pytest.raises(ValueError, match="block must be"):
        grid_sum(jnp.abs, np.ones(3), block=0)


def squares(scale, shift, x, total):
    return total(lambda x: jnp.sin(scale * x + shift[1]) ** 2, x)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.value_and_grad(f, (0, 1)),
        lambda f: jax.grad(jax.jit(f), (0, 2)),
        lambda f: jax.jacfwd(f, 1),
        jax.hessian,
        lambda f: jax.grad(jax.grad(f)),
        lambda f: lambda scale, *rest: jax.vmap(jax.grad(f), (0, None, None))(scale * jnp.arange(3.0), *rest),
    ],
    ids=["parameters", "grid too", "forward", "hessian", "reverse twice", "batch"],
)
def test_every_mode_of_differentiation(transform):
    given = 0.7, np.array([0.1, 0.2]), np.linspace(0, 3, 23)
    ours = transform(functools.partial(squares, total=functools.partial(grid_sum, block=5)))(*given)
    plain = transform(functools.partial(squares, total=lambda f, x: f(x).sum()))(*given)
    jax.tree.map(functools.partial(close, rtol=1e-12), ours, plain)


def test_a_summand_with_only_a_forward_mode_and_one_with_a_traced_index():
    def doubled_thrice(scale):
        return grid_sum(lambda x: jax.lax.while_loop(lambda y: y.min() < 5, lambda y: 2 * y, scale * x), x, block=3)

    x = np.ones(10)
    assert jax.jvp(doubled_thrice, (1.0,), (1.0,)) == (80, 80)
    picked = jax.jit(lambda scales, k: grid_sum(lambda x: scales[k] * x, x, block=3))
    close(jax.grad(picked)(np.ones(2), 1), [0, 10])
