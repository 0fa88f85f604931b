"""Short tables in NumPy, held to what XLA makes of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.compiler.test_programs import TAME, arguments, random_function
from tests.support import ONE_OF_EACH_FORM, close, model_of, quick
from ueg_jax.compiler import host
from ueg_jax.fitting.gas_source import sensitivity
from ueg_jax.fitting.scores import predictor
from ueg_jax.fitting.selection import Selection
from ueg_jax.tabulation import tabulate, without_compiling

RS, ZETA = np.geomspace(1e-3, 1e3, 41), np.linspace(-1, 1, 41)


@pytest.mark.parametrize("seed", quick(range(8), 0))
def test_random_programs_and_their_slopes(seed):
    def f(scalars, *grids):
        return sum(random_function(seed, TAME, 30)(scalars, grids)[2:])

    scalars, grids = arguments(seed, (1500,))
    expected = [jax.jit(f)(scalars, *grids), *jax.jit(jax.jacfwd(f))(scalars, *grids)]
    close(host.table(f, scalars, np.array(grids), free=[(0,), (0,)]), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", quick([*ONE_OF_EACH_FORM, "homemade", "neural", "pbe"], "homemade"))
@pytest.mark.parametrize("quantity", ["e_c", "chi"])
def test_forms(name, quantity):
    model = model_of(name)
    selection = Selection.of(model, list(model.parameters())[-1:]) if model.parameters() else Selection(())
    ours = without_compiling(predictor(quantity), model, RS, ZETA, 0.0, free=selection.positions)
    if selection.size:
        plain = sensitivity(quantity, selection, selection.take(model), model, RS, ZETA, 0 * RS)
    else:
        plain = predictor(quantity)(model, RS, ZETA, 0 * RS)
    close(ours, plain, rtol=1e-9, atol=1e-14)


def test_outside_the_domain_it_gives_nan_and_no_warning():
    values = without_compiling(ueg.correlation_energy, ueg.functional("pw92"), [1.0, -1.0, 0.0, 1.0], [0, 0, 0, 1.5])
    np.testing.assert_allclose(values, [-0.059774, np.nan, np.nan, np.nan], atol=5e-7)


class WithALoop(ueg.Functional):
    def formula(self, rs, spin):
        return jax.lax.fori_loop(0, 2, lambda _, x: x - 0.5 / rs, jnp.zeros_like(rs))


def test_what_a_tape_cannot_do_is_compiled(monkeypatch):
    assert without_compiling(ueg.correlation_energy, WithALoop(), RS) is None
    close(tabulate(ueg.correlation_energy, WithALoop(), RS), -1 / RS, rtol=1e-14)
    pw92 = ueg.functional("pw92")
    assert without_compiling(ueg.correlation_energy, pw92, np.ones(host.MOST_ENTRIES + 1)) is None
    monkeypatch.setenv("UEG_JAX_TUNED", "0")
    assert without_compiling(ueg.correlation_energy, pw92, RS) is None
