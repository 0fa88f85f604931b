"""A fuzzer of callers: `evaluate` inside random nests of JAX's transformations, held to `tuned=False`.

The tests run a few seeds. For more, give the first seed and how many: python -m tests.compiler.test_callers 100 500
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ueg_jax as ueg
from tests.support import close, quick


class Small(ueg.Functional):
    """Cheap to differentiate many times over, with a prelude, a root, a logarithm and a layer."""

    depth: jax.Array = ueg.parameter(0.3)
    weights: jax.Array = ueg.parameter(((0.2, -0.4, 0.1), (0.5, 0.3, -0.2)))

    def formula(self, rs, spin):
        layer = jnp.tanh(jnp.stack([rs, spin.zeta**2]) @ self.weights).sum()
        return -(self.depth**2) * jnp.log1p(1 / rs) * (1 + layer**2)


# A caller maps (model, n) to positive numbers of n's shape. Each of these makes a new caller from one.
def repeated(f):
    return lambda model, n: lax.fori_loop(0, 2, lambda _, n: f(model, n), n)


def scanned(f):
    return lambda model, n: lax.scan(lambda _, scale: (None, f(model, scale * n)), None, jnp.array([1.0, 2.0]))[1][1]


def in_a_branch(f):
    return lambda model, n: lax.cond(n.sum() > 0, f, lambda _, n: n, model, n)


def behind_a_barrier(f):
    return lambda model, n: (f(model, n) + f(model, lax.optimization_barrier(n))) / 2


def batch_of_grids(f):
    return lambda model, n: jax.vmap(f, (None, -1))(model, jnp.stack([n, 2 * n], -1)).mean(0)


def batch_of_models(f):
    return lambda model, n: jax.vmap(f, (0, None))(jax.tree.map(lambda x: jnp.stack([x, 1.1 * x]), model), n).mean(0)


def point_by_point(f):
    return lambda model, n: jax.vmap(f, (None, 0))(model, n.ravel()).reshape(n.shape)


def transposed(f):
    return lambda model, n: f(model, n.T).T


def on_constants(f):
    return lambda model, n: n * f(Small(), np.full(n.shape, 0.4))


def forward_mode(f):
    return lambda model, n: 1 + jnp.tanh(jax.jvp(f, (model, n), (model, n))[1]) / 2


def reverse_mode(f):
    def caller(model, n):
        of_model, of_n = jax.grad(lambda *given: jnp.mean(f(*given) ** 2), (0, 1))(model, n)
        return 1 + jnp.tanh(of_model.depth + of_model.weights[1, 2] + n.size * of_n) / 2

    return caller


WRAPPERS = [jax.jit, jax.checkpoint, repeated, scanned, in_a_branch, behind_a_barrier, transposed, on_constants]
WRAPPERS += [batch_of_grids, batch_of_models, point_by_point, batch_of_models]
SHAPES = [(), (1,), (5,), (16,), (17,), (3, 43), (2, 1, 9), (20_011,)]


def random_caller(seed, tuned):
    rng = np.random.default_rng(seed)
    order, polarized, stride = rng.integers(2), rng.integers(2), rng.integers(1, 4)

    def caller(model, n):
        results = ueg.evaluate(model, n, 0.5 * n + 0.1 if polarized else None, order=int(order), tuned=tuned)
        return 1 + jnp.tanh(sum(jax.tree.leaves(results)[::-stride])) / 2  # it drops some results

    wrappers = list(rng.choice(WRAPPERS, 3)) + list(rng.choice([forward_mode, reverse_mode, reverse_mode], seed % 3))
    rng.shuffle(wrappers)
    n = rng.uniform(0.1, 2, SHAPES[rng.integers(len(SHAPES))])
    return functools.reduce(lambda f, wrap: wrap(f), wrappers, caller), n


@pytest.mark.parametrize("seed", quick(range(12), 0, 1))
def test_a_random_caller(seed):
    (ours, n), (plain, _) = random_caller(seed, tuned=True), random_caller(seed, tuned=False)
    close(jax.jit(ours)(Small(), n), jax.jit(plain)(Small(), n), rtol=1e-10)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        print(seed, end=" ", flush=True)
        test_a_random_caller(seed)
