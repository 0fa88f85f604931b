"""The table of inputs, and the two ways in which a class declares what it reads."""

import equinox as eqx
import numpy as np
import pytest
from pyscf import dft, gto
from pyscf.dft import libxc

import ueg_jax as ueg
from tests.support import close
from ueg_jax.evaluation import evaluate_on
from ueg_jax.ingredients import Densities, Layout
from ueg_jax.interop.pyscf import attach

POINT = {"n_up": 0.1, "n_down": 0.05, "sigma": (0.01, 0.004, 0.0016), "tau": (0.12, 0.03)}


class Kinetic(ueg.SemilocalExchange):
    def enhancement(self, reduced):
        return 1 + 0.1 * reduced.alpha


class ByNeeds(Kinetic):
    needs = {"tau"}  # noqa: RUF012


class ByRung(Kinetic):
    rung = "mgga"


class Mixin:
    rung = "mgga"


class ByMixin(Mixin, Kinetic):
    pass


class ByField(Kinetic):
    rung: str = eqx.field(static=True, default="gga")


class AsksItsParent(ByNeeds):
    @property
    def rung(self):
        return super().rung


class AddsToItsParent(Kinetic):
    @property
    def needs(self):
        return super().needs | {"tau"}


@pytest.mark.parametrize("model", [ByNeeds(), ByRung(), ByMixin(), ByField("mgga"), AsksItsParent(), AddsToItsParent()])
def test_needs_and_rung_follow_from_each_other(model):
    assert model.rung == (model + ueg.functional("pw92")).rung == "mgga" and "tau" in model.needs
    fermi = np.cbrt(3 * np.pi**2 * 0.1)
    alpha = (0.12 - 0.01 / 0.8) / (0.3 * fermi**2 * 0.1)
    close(ueg.evaluate(model, 0.1, sigma=0.01, tau=0.12).zk, -0.75 * fermi / np.pi * (1 + 0.1 * alpha), rtol=1e-14)
    with pytest.raises(ValueError, match="is a meta-GGA, so evaluate needs tau"):
        ueg.evaluate(model, 0.1, sigma=0.01)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"needs": {"Tau"}}, "needs must be a set of names from rho, sigma, lapl, tau"),
        ({"needs": "tau"}, "needs must be a set"),
        ({"needs": None}, "needs must be a set"),
        ({"needs": {"tau"}, "rung": "gga"}, "declare only one of the two"),
    ],
)
def test_a_wrong_declaration_is_refused(declared, message):
    with pytest.raises(ValueError, match=message):
        type(Kinetic)("Wrong", (Kinetic,), declared)()


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("rows", [5, 6], ids=["without the Laplacian", "with it"])
def test_pyscfs_rows_give_libxcs_energy(spins, rows):
    rho = np.random.default_rng(0).uniform(0.1, 0.2, (spins, rows, 8))
    densities = Densities.from_pyscf(rho)
    expected = libxc.eval_xc("tpss", rho if spins == 2 else rho[0], spins - 1, deriv=0)[0]
    close(evaluate_on(ueg.functional("tpss"), densities, order=0, tuned=False).zk, expected, rtol=1e-10)
    assert densities.layout == Layout(spins, ("rho", "sigma", "tau"))
    close(densities.layout.split(np.array(densities.flat)).tau, rho[:, -1], rtol=0)


def test_the_total_density_and_the_spin_channels_are_those_of_the_summed_and_doubled_rows():
    rho = np.random.default_rng(1).normal(size=(2, 5, 8))
    both = Densities.from_pyscf(rho)
    close(both.total().flat, Densities.from_pyscf(rho.sum(axis=0, keepdims=True)).flat, atol=1e-13)
    for spin in (0, 1):
        close(both.channel(spin).flat, Densities.from_pyscf(2 * rho[spin, None]).flat, atol=1e-13)


def test_exact_exchange_inside_a_form_is_refused_with_the_way_out():
    class OnParent(ueg.Semilocal):
        kind = "both"
        parent: ueg.Functional

        def formula(self, rs, spin, reduced):
            return ueg.semilocal.energy(self.parent, rs, spin, reduced)

    with pytest.raises(ValueError, match=r'OnParent contains exact exchange.*add `share \* functional\("hf"\)`'):
        ueg.evaluate(OnParent(ueg.functional("pbe0")), **POINT)


@pytest.mark.parametrize(("name", "rows"), [("pw92", 1), ("pbe", 4), ("r2scan", 5)])
def test_two_spin_densities_are_not_taken_for_one(name, rows):
    code = attach(dft.RKS(gto.M(atom="He", verbose=0)).set(chkfile=None), name).xc
    with pytest.raises(ValueError, match=f"with spin=0 this one has {2 * rows}"):
        code._eval_xc(np.ones((2, rows, 3)), spin=0)
