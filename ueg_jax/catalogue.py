"""The names of the functionals of every rung."""

from typing import Literal

from ueg_jax._names import Unknown, unknown
from ueg_jax.functionals import registry
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.gga.pbe import PBE, PBESOL
from ueg_jax.functionals.mgga.r2scan import R2SCAN
from ueg_jax.functionals.semilocal import Composite
from ueg_jax.functionals.w4 import trained_on_w4
from ueg_jax.model import RUNGS, Rung


def _family(name: str, model: Composite, reference: str) -> dict[str, Functional]:
    """The whole, its exchange and its correlation."""
    whole = model.named(name)
    return {form.name: form.named(form.name, reference=reference) for form in (whole, *whole.terms)}


SEMILOCAL: dict[str, Functional] = {
    **_family("pbe", PBE(), "Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)"),
    **_family("pbesol", PBESOL, "Perdew et al., Phys. Rev. Lett. 100, 136406 (2008)"),
    **trained_on_w4("pbe_w4", PBE().named("pbe")),
    **_family("r2scan", R2SCAN(), "Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020)"),
    **trained_on_w4("r2scan_w4", R2SCAN().named("r2scan")),
}
PUBLISHED: dict[str, Functional] = registry.PUBLISHED | SEMILOCAL
"""Everything that answers to a name."""


def functional_names(rung: Rung | Literal["all"] = "lda") -> list[str]:
    """The names of the functionals that are meant for calculations: by default those that need densities alone.

    >>> functional_names("mgga")[:3]
    ['r2scan', 'r2scan_x', 'r2scan_c']
    """
    if rung not in (*RUNGS, "all"):
        raise ValueError(f"rung must be 'lda', 'gga', 'mgga' or 'all', not {rung!r}")
    return [name for name, model in (registry.FUNCTIONALS | SEMILOCAL).items() if rung in (model.rung, "all")]


def published(name: str) -> Functional:
    """The functional of this name, in any letter case."""
    key = name.strip().lower()
    if key in ("vwn", "vwn3"):
        return registry.published(name)  # which explains the choice
    if key not in PUBLISHED:
        raise Unknown(unknown("functional", name, PUBLISHED))
    return PUBLISHED[key]
