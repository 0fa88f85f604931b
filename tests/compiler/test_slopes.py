"""The compiler's own order of the chain rule, held to JAX's forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.compiler.test_programs import FOREIGN, TAME, arguments, random_function
from tests.support import close, columns, densities, quick
from ueg_jax.compiler import dispatch
from ueg_jax.compiler.slopes import Direction

DIRECTIONS = (Direction(((0, 0.5),), relative=True), Direction(((0, 1), (1, -2))))


def along(f, number):
    def slope(scalars, grids):
        x, y = grids
        tangents = [(0.5 * x, 0 * y), (jnp.ones_like(x), jnp.full_like(y, -2))][number]
        return jax.jvp(lambda grids: f(scalars, grids), (grids,), (tangents,))[1]

    return slope


def both_ways(f, scalars, grids, keys):
    def by_the_compiler(scalars, grids):
        table = dispatch.differentiate(f, scalars, grids, DIRECTIONS, max(map(len, keys)))
        return [table[key] for key in keys]

    def by_jax(key):
        derivative = f
        for number in key:
            derivative = along(derivative, number)
        return jax.jit(derivative)(scalars, tuple(grids))[0]

    return dispatch.call(by_the_compiler, scalars, grids), list(map(by_jax, keys))


@pytest.mark.parametrize("seed", quick(range(12), 0, 1))
def test_random_programs(seed):
    values = random_function(seed, TAME + FOREIGN[:2] * (seed % 2), 20)
    keys = [(), (0,), (1,), (0, 0), (1, 1)][: 5 if seed > 1 else 3]
    ours, plain = both_ways(lambda *given: [sum(values(*given)[2:])], *arguments(seed, (200,)), keys)
    close(ours, plain, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "choose",
    [
        lambda root, x, y: jnp.where(x > 0, root * y, y),
        lambda root, x, y: jnp.where(x > 0.1, root, 0.0) * y + jnp.where(x > 0.2, root * root, 0.0),
        lambda root, x, y: jnp.where(x > 0, jnp.where(y > 0, root, 2 * root), y) * x,
    ],
    ids=["one choice", "two choices", "nested"],
)
def test_the_nan_of_a_branch_not_taken_stays_out(choose):
    def f(_, grids):
        return [choose(jnp.sqrt(grids[0] + 0.01 * grids[0] * grids[1]), *grids)]

    close(*both_ways(f, (), arguments(0, (200,))[1], [(0,), (1,)]), rtol=1e-12, atol=1e-14)


class ChoiceInALayer(ueg.Functional):
    def formula(self, rs, spin):
        layer = jnp.stack([rs - 1, spin.zeta])
        return -jnp.sum(jnp.where(layer > 0, jnp.sqrt(layer) ** 3, 0.0)) - 1 / rs


class InSinglePrecision(ueg.Functional):
    def formula(self, rs, spin):
        return -(1 / rs).astype(np.float32).astype(rs.dtype)


@pytest.mark.parametrize(("model", "rtol"), [(ChoiceInALayer(), 1e-12), (InSinglePrecision(), 3e-7)])
def test_what_it_cannot_reorder_is_left_to_jax(model, rtol):
    grids = densities()
    close(columns(ueg.evaluate(model, *grids)), columns(ueg.evaluate(model, *grids, tuned=False)), rtol=rtol)


@pytest.mark.parametrize("name", quick(["pw92", "dpi", "dpi_exact", "dpi_qmc", "vwn5", "pz81"], "pw92"))
@pytest.mark.parametrize("threshold", [1e-50, 0.0])
def test_the_ends_of_the_range_keep_their_digits(name, threshold):
    model, grids = ueg.functional(name), densities(1e-49 if threshold else 1e-200, 1e59)
    ours, plain = (columns(ueg.evaluate(model, *grids, threshold=threshold, tuned=x)) for x in (True, False))
    close(ours, plain, rtol=1e-9, atol=1e-15 * (name == "vwn5"))
