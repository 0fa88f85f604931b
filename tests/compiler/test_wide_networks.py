"""The CPU's block products and the shared pass backward through a network, compared with plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.compiler.test_arrays import WEIGHTS, agree, both_ways, features
from tests.support import close, densities, quick
from ueg_jax.compiler import dispatch, plain
from ueg_jax.compiler.backward import share_backward_passes
from ueg_jax.compiler.cpu import kernel
from ueg_jax.compiler.cpu.machine import this_machine
from ueg_jax.compiler.tracing import trace

pytestmark = pytest.mark.usefixtures("on_the_cpu")

# 135 needs two blocks of terms, and strips of 4, 2 and 1 columns at its end. No width is a multiple of a group of rows.
SHAPES = {"first": (3, 71), "square": (71, 71), "up": (135, 71), "down": (135, 37), "last": (37,)}
WIDE = {name: np.random.default_rng(0).normal(size=shape) / shape[0] ** 0.5 for name, shape in SHAPES.items()}


def wide(w, x, y):
    """It has skip connections, layer normalization, and a matrix that is used five times and both ways round."""
    first = hidden = jnp.tanh(features(x, y) @ w["first"])
    for k in range(5):
        hidden = hidden + jnp.tanh(hidden @ w["square"] if k % 2 else w["square"] @ hidden)
    hidden = w["up"] @ (hidden * first)
    return w["last"] @ jnp.tanh((hidden - hidden.mean()) / hidden.std() @ w["down"])


def agree_in_scale(ours, expected, tolerance):
    jax.tree.map(lambda x, y: close(x, y, atol=tolerance * np.abs(y).max()), ours, expected)


def with_gradient(f):
    return jax.value_and_grad(lambda *given: jnp.sum(f(*given) ** 2), (0, 1))


@pytest.mark.parametrize(("vector_bytes", "registers"), quick([(64, 32), (32, 16), (16, 32)], 64, 32))
@pytest.mark.parametrize(("dtype", "tolerance"), quick([("float64", 1e-13), ("float32", 2e-5)], "float64"))
def test_wide_layers_with_the_registers_of_each_processor(vector_bytes, registers, dtype, tolerance, monkeypatch):
    """The grid is cut into several tasks, and its last tile repeats points."""
    monkeypatch.setattr(this_machine(), "vector_bytes", vector_bytes)
    monkeypatch.setattr(this_machine(), "registers", registers)
    given = (WIDE, *np.random.default_rng(1).normal(size=(2, 301)))
    ours, expected = (jax.jit(with_gradient(f)) for f in both_ways(wide))
    rounded = jax.tree.map(lambda x: x.astype(dtype), given)
    assert ours.lower(*rounded).as_text().count("@ueg_kernel") == 2
    agree_in_scale(ours(*rounded), expected(*given), tolerance)


@pytest.mark.slow
def test_wide_layers_in_a_batch_of_short_grids():
    family = jax.tree.map(lambda w: np.stack([w, -0.5 * w]), WIDE)
    given = (family, *np.random.default_rng(1).normal(size=(2, 2, 19)))
    agree_in_scale(*(jax.jit(jax.vmap(with_gradient(f)))(*given) for f in both_ways(wide)), 1e-13)


@pytest.mark.parametrize(("points", "cores", "tasks"), [(1, 2, 1), (512, 2, 2), (512, 64, 4), (5000, 2, 4)])
def test_tasks_are_long_enough_to_repay_their_partial_sums(points, cores, tasks):
    assert kernel._most_wide_tasks(points, cores) == tasks


def smooth(w, x, y):
    hidden = jnp.tanh(features(x, y) @ w["a"] + w["b"])
    return w["d"] @ (jax.nn.silu(w["c"] @ hidden * w["s"]) - jnp.sin(hidden @ w["c"].T))


def undefined_where_unused(w, x, y):
    """A pass backward would multiply the NaN of the side that is not taken by 0."""
    hidden = features(x, y) @ w["a"]
    return w["d"] @ jnp.tanh(w["c"] @ jnp.where(hidden > 0, jnp.sqrt(hidden), 0.0))


@pytest.mark.parametrize("f", [smooth, undefined_where_unused])
def test_tangents_share_one_pass_backward(f):
    def slopes(w, points):
        return [jax.jvp(lambda *z: f(w, *z), points, direction)[1] for direction in [(1.0, 0.5), (0.0, 2.0), points]]

    def products(program):
        return sum(program.steps[i].operation == "matvec" for i in program.body)

    forward = trace(slopes, WEIGHTS, (jax.ShapeDtypeStruct((), np.float64),) * 2)
    shared, grids = share_backward_passes(forward), jnp.asarray(np.random.default_rng(1).normal(size=(2, 9)))
    assert products(shared) < products(forward)
    ours = jax.jit(lambda w: plain.run(shared, jax.tree.leaves(w), list(grids), [False] * 3))(WEIGHTS)
    agree(ours, jax.jit(jax.vmap(lambda *points: slopes(WEIGHTS, points)))(*grids))


def test_a_local_network_in_float32_keeps_its_digits_at_all_densities(monkeypatch):
    rng, network = np.random.default_rng(0), ueg.neural(ueg.functional("pw92"), key=jax.random.key(0), width=33)
    network = network.replace(**{"weights.2": rng.normal(size=(33, 1))})
    grids, is_rewritten = [x.astype(np.float32) for x in densities(1e-12, 1e12)], []

    def recording(program):
        is_rewritten.append(share_backward_passes(program) is not program)
        return share_backward_passes(program)

    monkeypatch.setattr(dispatch, "share_backward_passes", recording)
    expected = ueg.evaluate(network, *(x.astype(np.float64) for x in grids), tuned=False)
    for evaluate in (ueg.evaluate, jax.jit(ueg.evaluate)):
        jax.tree.map(lambda x, y: close(x, y, rtol=2e-5), evaluate(network, *grids), expected)
    assert is_rewritten == [True, True]
