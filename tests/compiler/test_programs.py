"""The compiler on random programs, held to what JAX makes of the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import close, quick
from ueg_jax.compiler import primitive
from ueg_jax.compiler.tracing import trace
from ueg_jax.numerics import log1p_reciprocal, power

# Each keeps numbers of order 1 there and is smooth almost everywhere, so that rounding errors stay small.
TAME = [
    lambda a, b: 0.4 * a + 0.6 * b,
    lambda a, b: 0.3 * (a - 1.7 * b),
    lambda a, b: -a * b / (1 + b * b),
    lambda a, b: 0.2 * (a + a) - 0.5 * a,
    lambda a, b: jnp.where(a > b + 0.01, a, 0.5 * b),
    lambda a, b: jnp.where((a < 0.31) & ~(b >= 0.11), 0.0, jnp.sqrt(jnp.where(a < 0.31, 1.0, a))),
    lambda a, b: jnp.maximum(a, 0.21) - jnp.minimum(jnp.abs(b), 0.73),
    lambda a, b: power(1 + a * a, -3, 4) - (2 + b**2) ** (1 / 3),
    lambda a, b: log1p_reciprocal(0.5 + a**2) * jnp.arctan(b),
    lambda a, b: jnp.log(2 + jnp.tanh(a)) * jnp.exp(-(b**4)),
    lambda a, b: jnp.arcsin(a / (2 + a * a)) + jnp.cbrt(3 + b * b) ** -2,
    lambda a, b: jax.lax.stop_gradient(a) * jnp.tanh(b) + jnp.asarray(b > 0.13, b.dtype),
]
FOREIGN = [
    lambda a, b: jnp.sin(a) * jax.scipy.special.erf(b),
    lambda a, b: jax.nn.sigmoid(a) ** jnp.tanh(b),
    lambda a, b: 0.5 * jnp.expm1(-a * a) + 0.3 * jnp.clip(b, -0.4, 0.3) * jnp.sign(a - 0.05),
    lambda a, b: jnp.arctan2(a, 2 + b * b) + 0.1 * jnp.floor(3 * b + 0.17).astype(np.int32).astype(a.dtype),
]

# These give every sign, zeros, infinities and NaN.
WILD = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide),
    *(lambda a, b, p=p: jnp.abs(a) ** p for p in (0.5, -0.5, 1 / 3, -1 / 3, 2, 3)),
    *(lambda a, b, c=c: jnp.where(a < c, c, a) for c in (-1e200, -2.0, 0.0, 1e-200, 3.0)),
    *(lambda a, b, c=c: jnp.where(a > c, c, a) for c in (1e200, 2.0, 0.0, -1e-200)),
    lambda a, b: jnp.where(a >= b, a, -b),
    lambda a, b: a - jax.lax.stop_gradient(a),
]


def random_function(seed, operations, length):
    """(two scalars, two grids) ↦ those and `length` more values, each from a recent one and any earlier one."""

    def f(scalars, grids):
        rng, values = np.random.default_rng(seed), [*scalars, *grids]
        for _ in range(length):
            pair = [values[-1 - rng.integers(4)], values[rng.integers(len(values))]]
            operation = operations[rng.integers(len(operations))]
            values.append(operation(*pair[:: rng.choice([-1, 1])]))
        return values

    return f


def compiled(f, dtype=np.float64):
    scalar = jax.ShapeDtypeStruct((), dtype)
    program = trace(f, [scalar] * 2, [scalar] * 2)
    return lambda scalars, grids: primitive.run(program.without_prelude, program.run_prelude(scalars, False), grids)


def arguments(seed, shape, dtype=np.float64):
    rng = np.random.default_rng(seed)
    return list(rng.uniform(-1, 1, 2).astype(dtype)), list(rng.uniform(-1, 1, (2, *shape)).astype(dtype))


def outputs(f, spacing):
    """Some of the values as grids, an input and a scalar among them."""
    return lambda scalars, grids: [jnp.broadcast_to(y, grids[0].shape) for y in f(scalars, grids)[::-spacing]]


@pytest.mark.parametrize("seed", quick(range(12), 0, 1))
def test_values_and_gradients(seed):
    f = outputs(random_function(seed, TAME + FOREIGN * (seed % 2), 24), spacing=1 + seed % 9)
    shape = [(16_411,), (3, 70), (), (1,)][seed % 4]

    def step(f):
        def loss(*arguments):
            return sum(jnp.mean(y**2) for y in f(*arguments)), f(*arguments)

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*arguments(seed, shape))

    for ours, plain in zip(*map(jax.tree.leaves, (step(compiled(f)), step(f))), strict=True):
        close(ours, plain, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("seed", quick(range(6), 0))
@pytest.mark.usefixtures("on_the_cpu")
def test_long_programs(seed):
    dtype = [np.float64, np.float32][seed % 2]
    smooth = [TAME[k] for k in (0, 1, 2, 7, 8, 10)] if dtype == np.float32 else TAME
    f, given = outputs(random_function(seed, smooth, 300), spacing=1 + 3 * seed), arguments(seed, (300,), dtype)
    lowered = jax.jit(compiled(f, dtype)).lower(*given)
    assert lowered.as_text().count("@ueg_kernel") == 1
    close(lowered.compile()(*given), f(*given), rtol=0, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_many_constants_parameters_and_results():
    def f(scalars, grids):
        return [grids[0] * (scalars[0] + k) + (k + 0.5) * grids[1] for k in range(200)]

    given = arguments(0, (128,))
    close(jax.jit(compiled(f))(*given), f(*given), rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", quick(range(40), *range(8)))
def test_bounds_hold(seed):
    scalar = jax.ShapeDtypeStruct((), np.float64)
    program = trace(random_function(seed, WILD, 60), [], [scalar] * 4)
    special = [0.0, np.inf, np.nan, 1e-300, 1e300, 1e-200, 1e200, 1.0, 2.0, 3.0, 0.1]
    grids = list(np.random.default_rng(seed).choice([*special, *np.negative(special)], (4, 2000)))
    for i, values in zip(
        program.outputs, random_function(seed, WILD, 60)([], list(map(jnp.asarray, grids))), strict=True
    ):
        low, high, nan = program.steps[i].bounds
        assert not np.any((values < low) | (values > high))
        assert nan or not np.isnan(values).any()


@pytest.mark.slow
def test_derivatives_of_derivatives_and_batches():
    f = outputs(random_function(0, TAME, 12), spacing=5)
    scalars, grids = arguments(0, (3, 2))

    def transformed(f):
        def loss(scalars, grids):
            return sum(jnp.sum(y**3) for y in f(scalars, grids))

        family = [jnp.array([x, -x, 0.5]) for x in scalars]
        return jax.tree.leaves(
            jax.jit(
                lambda: [
                    jax.hessian(loss, (0, 1))(scalars, grids),
                    jax.jacrev(jax.grad(loss), (0, 1))(scalars, grids),
                    jax.vmap(jax.grad(loss), (0, 0))(family, grids),
                    jax.vmap(f, (None, [1, None]))(scalars, [grids[0], grids[1][:, 0]]),
                ]
            )()
        )

    for ours, plain in zip(transformed(compiled(f)), transformed(f), strict=True):
        close(ours, plain, rtol=1e-10, atol=1e-12)


def test_a_step_without_machine_code_is_left_to_xla():
    def f(scalars, grids):
        return [scalars[0] * jax.scipy.special.gammaln(2 + grids[0] * grids[1])]

    given = arguments(0, (40,))
    lowered = jax.jit(compiled(f)).lower(*given)
    assert "ueg_kernel" not in lowered.as_text()
    close(lowered.compile()(*given), f(*given), rtol=1e-12)
