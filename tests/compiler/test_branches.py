"""Work that a tile skips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.compiler.test_programs import TAME, arguments, compiled, random_function
from tests.compiler.test_slopes import both_ways
from tests.support import close, columns, densities, model_of, quick
from ueg_jax.compiler import schedule
from ueg_jax.compiler.tracing import trace

SCALAR = jax.ShapeDtypeStruct((), np.float64)


def long_work(seed, scalars, grids):
    return sum(random_function(seed, TAME, 30)(scalars, grids)[2:])


def with_rare_work(seed):
    """Two nested choices, and a result of the outer one that its own condition guards again."""

    def f(scalars, grids):
        x, y = grids
        inner = jnp.where(y > 0.3, long_work(seed, scalars, [x * y, y - 2]), y)
        first = jnp.where(x > 0.5, long_work(seed + 1, scalars, [jnp.tanh(inner), x + 1]), x)
        return [first, jnp.where(x > 0.5, long_work(seed + 2, scalars, [jnp.tanh(first), y + 1]), 1.0)]

    return f


def shape_of(parts):
    return [shape_of(part.parts) for part in parts if isinstance(part, schedule.Branch)]


def test_long_rare_work_is_set_apart_and_a_guard_is_not():
    def guarded(scalars, grids):
        return [jnp.where(grids[0] < 1e-15, 0.0, long_work(0, scalars, grids)), long_work(1, scalars, grids[::-1])]

    rare, usual = (trace(f, [SCALAR] * 2, [SCALAR] * 2) for f in (with_rare_work(0), guarded))
    assert shape_of(schedule.with_branches(rare)) == [[[]], []]
    assert shape_of(schedule.with_branches(usual)) == []


@pytest.mark.parametrize("seed", quick(range(4), 0))
def test_a_point_does_not_depend_on_its_neighbours(seed):
    f, (scalars, grids) = with_rare_work(seed), arguments(seed, (1003,))
    kernel, order = jax.jit(compiled(f)), np.lexsort([grids[1], grids[0] > 0.5])  # most tiles then take one side
    mixed, in_order = (np.array(kernel(scalars, [x[at] for x in grids])) for at in (slice(None), order))
    np.testing.assert_array_equal(mixed[:, order], in_order)
    close(mixed, jax.jit(f)(scalars, grids), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", quick(["dpi", "dpi_exact", "neural"], "dpi"))
def test_stretches_of_vacuum_and_of_one_spin_with_single_points_in_them(name):
    up, down = densities(polarization=0.9, count=512)
    down[128:384] = 0.0
    up[256:384] = 0.0
    down[[40, 200, 300]] = [1e-3 * up[40], 0.1, 0.2]
    up[350] = np.nan
    ours, plain = (columns(ueg.evaluate(model_of(name), up, down, tuned=x)) for x in (True, False))
    np.testing.assert_allclose(ours, plain, rtol=1e-10)
    assert np.isnan(ours[:, 350]).all() and not ours[:, 256:300].any()


def test_a_choice_that_is_decided_only_once_its_stand_in_has_gone():
    def f(scalars, grids):
        x = grids[0]
        inner = jnp.where(x > 0.5, long_work(0, scalars, grids), jnp.exp(x))
        return [jnp.where(x > 0, jnp.where(jnp.where(x > 0, x, 1.0) > 0.5, inner, x), 0.0)]

    given = arguments(0, (100,))
    close(jax.jit(compiled(f))(*given), jax.jit(f)(*given), rtol=1e-11, atol=1e-13)


def nested_choices(seed):
    """A random tree of choices, some on conditions that others have too, and with some shared parts."""

    def f(scalars, grids):
        rng, (x, y) = np.random.default_rng(seed), grids
        conditions, shared = [x > 0.3, y > 0, scalars[0] > 0, (x > 0) & (y < 0.5)], [x, y, x * scalars[1]]

        def tree(depth):
            if depth == 0:
                return shared[rng.integers(len(shared))]
            first, second, kind = tree(depth - 1), tree(depth - 1), rng.integers(8)
            if kind == 0:
                conditions.append(tree(depth - 1) > 0.213)
            if kind < 4:
                value = jnp.where(conditions[rng.integers(len(conditions)) if kind else -1], first, second)
            elif kind == 4 and depth == 4:
                value = jnp.tanh(jnp.stack([first, second], -1) @ rng.normal(size=(2, 3))).sum(-1)
            else:
                value = TAME[rng.integers(len(TAME))](first, second)
            shared.extend([value] * (rng.random() < 0.3))
            return value

        return [tree(5) + tree(4) * x]

    return f


@pytest.mark.parametrize("seed", quick(range(16), 0, 1))
def test_random_choices_and_their_slopes_with_a_branch_for_each(seed, monkeypatch):
    monkeypatch.setattr(schedule, "_SHORTEST_BRANCH", 2)
    monkeypatch.setattr(schedule, "_ALMOST_ALL", 0.01)
    scalars, (x, y) = arguments(seed, (400,))
    order = np.lexsort([y, x > 0.3])
    close(*both_ways(nested_choices(seed), scalars, [x[order], y[order]], [(), (0,), (1,)]), rtol=1e-9, atol=1e-11)
