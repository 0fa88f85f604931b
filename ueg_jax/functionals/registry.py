"""The functionals that have names."""

from ueg_jax._names import unknown
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.functionals.local import constrained, dpi_qmc, pw92, pz81, vwn
from ueg_jax.functionals.local.chachiyo import Chachiyo
from ueg_jax.functionals.local.dpi import DPI, DPIExact
from ueg_jax.functionals.local.early import EarlyTheory
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.functionals.local.wigner import Wigner
from ueg_jax.holes import Hole
from ueg_jax.holes import registry as holes

_PW92 = "Perdew and Wang, Phys. Rev. B 45, 13244 (1992)"
_VWN = "Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980)"
_PZ81 = "Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)"
_RUGGERI = "Ruggeri, López Ríos and Alavi, Phys. Rev. B 98, 161105 (2018)"
_FITS = {"dpi_qmc": {"fit": dpi_qmc.FIT}}

FUNCTIONALS: dict[str, Functional] = {
    name: model.named(name, reference=reference, **_FITS.get(name, {}))
    for name, model, reference in [
        ("dpi", DPI(), "Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010)"),
        ("dpi_exact", DPIExact(), "DPI on the coefficients of Loos and Gill, Phys. Rev. B 84, 033103 (2011)"),
        ("dpi_qmc", dpi_qmc.DPIQMC(), "DPI's exact limits, fitted to the bundled Monte Carlo data (recommended)"),
        ("slater", Slater(), "Dirac, Proc. Cambridge Philos. Soc. 26, 376 (1930)"),
        ("pw92", pw92.PW92(), _PW92),
        ("pw92_mod", pw92.PW92_MOD, f"{_PW92}, with more digits"),
        ("pw92_rpa", pw92.PW92_RPA, f"{_PW92}, fit to the RPA"),
        ("upw92", pw92.UPW92, _RUGGERI),
        ("rpw92", pw92.RPW92, _RUGGERI),
        ("vwn5", vwn.VWN(), _VWN),
        ("vwn_rpa", vwn.VWN_RPA, f"{_VWN}, fit to the RPA"),
        ("pz81", pz81.PZ81(), _PZ81),
        ("pz81_mod", pz81.PZ81_MOD, f"{_PZ81}, made continuous"),
        ("chachiyo", Chachiyo(), "Chachiyo, J. Chem. Phys. 145, 021101 (2016)"),
        ("wigner", Wigner(), "Wigner, Trans. Faraday Soc. 34, 678 (1938)"),
        ("rpa", as_functional(holes.HOLES["rpa"]), "the random-phase approximation, integrated numerically"),
    ]
}
EARLY: dict[str, Functional] = {
    name: EarlyTheory(name).named(name, reference=reference)
    for name, reference in [
        ("gell_mann_brueckner", "Gell-Mann and Brueckner, Phys. Rev. 106, 364 (1957)"),
        ("bohm_pines", "Bohm and Pines's plasma theory"),
        ("nozieres_pines", "Nozières and Pines, Phys. Rev. 111, 442 (1958)"),
    ]
}
HOLES: dict[str, Hole] = holes.HOLES | {
    holes.CONSTRAINED: constrained.Constrained(FUNCTIONALS["dpi_qmc"]).named(
        holes.CONSTRAINED,
        reference="Exact constraints on dpi_qmc, fitted to the bundled g(r) and S(k) (recommended)",
        fit=constrained.FIT,
    )
}
PUBLISHED: dict[str, Functional] = {name: as_functional(hole) for name, hole in HOLES.items()} | EARLY | FUNCTIONALS
"""Holes and the early theories answer to their names as well, though they are not meant for calculations."""


def functional_names() -> list[str]:
    """The names of the functionals that are meant for calculations."""
    return list(FUNCTIONALS)


def published(name: str) -> Functional:
    """The functional of this name, in any letter case."""
    key = name.strip().lower()
    if key in ("vwn", "vwn3"):
        raise ValueError(
            f"{name!r} means different functionals in different programs; choose 'vwn5' (fitted to Monte Carlo data, "
            "Libxc's LDA_C_VWN) or 'vwn_rpa' (fitted to the RPA, Gaussian's VWN)"
        )
    if key not in PUBLISHED:
        raise ValueError(unknown("functional", name, PUBLISHED))
    return PUBLISHED[key]
