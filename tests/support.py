"""What several test files share."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from ueg_jax.numerics import power

ROOT = Path(__file__).parents[1]
WARM = ("ksdt", "corrksdt", "gdsmfb")  # Libxc raises T = 0 to 1e-8, so test_warm.py compares them at a temperature
CLOSED_FORMS = [name for name in ueg.functional_names() if name not in ("rpa", *WARM[1:])]
ONE_OF_EACH_FORM = ["dpi", "dpi_exact", "dpi_qmc", "slater", "pw92", "pw92_rpa", "vwn5", "pz81", "chachiyo", "wigner"]
POINTS = 256  # grids of one size share their compiled code


def quick(cases, *chosen):
    """All the cases as parameters. Those not chosen, whole or by their first entry, are marked slow."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=() if row in chosen or row[0] in chosen else pytest.mark.slow) for row in rows]


def close(actual, expected, rtol=0.0, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def densities(low=1e-6, high=1e4, polarization=0.99, count=POINTS):
    """Seeded spin densities that reach the ends of both ranges."""
    rng = np.random.default_rng(0)
    n, zeta = np.geomspace(low, high, count), rng.permutation(np.linspace(-polarization, polarization, count))
    return n * (1 + zeta) / 2, n * (1 - zeta) / 2


def columns(evaluation):
    """Every array of an evaluation as a row: zk, u, d, uu, ..."""
    return np.array(jax.tree.leaves(evaluation))


def at(model, *pairs, dtype=np.float64, **options):
    """`columns` at a few (up, down) pairs, filled up to the shared size."""
    up, down = np.resize(np.array(pairs, dtype), (POINTS, 2)).T
    return columns(ueg.evaluate(model, up, down, **options))[:, : len(pairs)]


def difference(f, x, step):
    """f'(x) by a central difference of fourth order."""
    return (8 * (f(x + step) - f(x - step)) - (f(x + 2 * step) - f(x - 2 * step))) / (12 * step)


def check_gradient(f, at, gradient, step, rtol):
    """Hold a gradient to f's differences along a seeded direction, in which each leaf of `at` moves by its own size."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: x * rng.uniform(0.5, 1, np.shape(x)), at)
    along = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    close(along, difference(lambda t: f(jax.tree.map(lambda x, d: x + t * d, at, direction)), 0.0, step), rtol=rtol)


def trained_network(base="pw92", size=0.3):
    """A neural functional whose weights have all moved."""
    rng, net = np.random.default_rng(1), ueg.neural(ueg.functional(base), key=jax.random.key(0))
    moved = {key: x + size * rng.normal(size=x.shape) for key, x in net.parameters().items() if key in net.adjustable}
    return net.replace(**moved)


class Homemade(ueg.Functional):
    """A form as a user would write it, mostly in plain jax.numpy."""

    depth: float = 0.03
    shape: jax.Array = ueg.parameter((11.4, 0.3))

    def formula(self, rs, spin):
        scaling = (power(spin.plus, 2, 3) + (1 - spin.zeta) ** (2 / 3)) / 2
        return -self.depth * scaling**3 * jnp.log1p(self.shape[0] / rs) / jnp.sqrt(1 + self.shape[1] * jnp.tanh(rs))


def model_of(name):
    """A named functional, or "homemade" or "neural"."""
    others = {"homemade": Homemade, "neural": trained_network}
    return others[name]() if name in others else ueg.functional(name)


@contextlib.contextmanager
def compiled_functions():
    """A list that gains the name of each function that XLA compiles meanwhile, such as "jit(step)"."""
    names = []

    def note(event, seconds, fun_name=""):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def python(*arguments, folder=ROOT, **environment):
    """The output of a new interpreter, which has none of the tests' settings. XLA_FLAGS adds to this run's flags."""
    command, env = [sys.executable, *map(str, arguments)], os.environ | {"PYTHONPATH": str(ROOT)} | environment
    env["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {environment.get('XLA_FLAGS', '')}".strip()
    run = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return run.stdout
