"""Which of a model's terms a program computes. `split_terms` is the one place that decides it.

A program's `Host` lists the extra inputs that it supplies, and the kinds of terms off the grid that it computes. So a
new input or kind of term is refused everywhere until a host lists it.
"""

from inspect import getattr_static
from typing import NamedTuple

from ueg_jax._compat import is_traced
from ueg_jax._warnings import warn
from ueg_jax.functionals.base import Functional, Term, off_grid
from ueg_jax.functionals.dispersion import D3BJ, VV10
from ueg_jax.functionals.hybrid import ExactExchange, LongRangeExact, ShortRangeExact
from ueg_jax.functionals.whole_grid import Nonlocal
from ueg_jax.ingredients import EXTRA_INPUTS, extra_inputs
from ueg_jax.model import Model


class Host(NamedTuple):
    """A program that runs a functional."""

    name: str
    forms: tuple[type, ...]
    """The classes of the terms off the grid that it computes."""
    takes_one_nonlocal_term: bool = False
    """Whether it takes that term as fixed numbers, with no weight."""
    dispersion_advice: str = "leave that term out of the model"
    inputs: tuple[str, ...] = ()
    """The extra inputs that it supplies."""


_EXACT = (ExactExchange, ShortRangeExact, LongRangeExact)
PYSCF = Host("PySCF", (*_EXACT, Nonlocal, D3BJ), inputs=tuple(EXTRA_INPUTS))
KOHN_SHAM = PYSCF._replace(name="kohn_sham.solve")
PYSCFAD = Host("pyscfad", _EXACT)
DFTAX = Host("dftax", (*_EXACT, VV10), True, "leave it out of the model, and pass dispersion=dftax.d3bj(name)")
PYLIBXC = Host("a caller of pylibxc", (*_EXACT, VV10), True, inputs=("lapl",))
# These compute no D3(BJ). They accept it, because their user can add it afterwards, and `dispersion_notes` says how.
LIBXC = Host("Libxc's interface", (*_EXACT, VV10, D3BJ), True, "give these numbers to the program's own D3")
GPAW = Host("the adapter for GPAW", (D3BJ,), False, "give these numbers to dftd3.ase.DFTD3 as its params_tweaks")
EXPORT = Host("exported code", (Functional,))
SKALA = Host("Skala's format", (D3BJ,), False, "give these numbers to dftd3; the format names only published ones")


class Terms(NamedTuple):
    """A model's terms off the grid, sorted by what they are computed from. A term can be in more than one list."""

    exact_exchange: list[Term]
    vv10: list[Term]
    whole_grid: list[Term]  # the other `Nonlocal` terms
    pairwise: list[Term]  # D3(BJ), which needs only the positions of the nuclei
    of_density: list[Term]  # exact exchange and VV10, in the model's order


def is_of_whole_grid(form: object) -> bool:
    """Whether a term is computed by its own `energy`. For an unchanged VV10 the programs have code of their own."""
    if not isinstance(form, VV10):
        return isinstance(form, Nonlocal)
    return any(getattr_static(form, name) is not getattr_static(VV10, name) for name in ("energy", "points", "beta"))


def is_extended(model: Model) -> bool:
    """Whether a model reads an extra input or the whole grid, so that only our own integrators can compute it."""
    return bool(extra_inputs(model.needs)) or any(is_of_whole_grid(term.form) for term in off_grid(model))


def check_inputs(model: Model, host: Host) -> None:
    """Raise ValueError for an input that the program does not supply."""
    if missing := [name for name in extra_inputs(model.needs) if name not in host.inputs]:
        raise ValueError(
            f"{host.name} cannot supply {EXTRA_INPUTS[missing[0]]}, which {model.label} needs; "
            "run the model with kohn_sham.solve, or with attach in PySCF"
        )


def split_terms(model: Model, host: Host) -> Terms:
    """Sort a model's terms for a program. Raises ValueError for a term that the program would leave out."""
    check_inputs(model, host)
    terms = Terms([], [], [], [], [])
    for term in off_grid(model):
        form = term.form
        if not issubclass(Nonlocal if is_of_whole_grid(form) else type(form), host.forms):
            advice = host.dispersion_advice if isinstance(form, D3BJ) else "leave that term out of the model"
            raise ValueError(
                f"{host.name} cannot compute the term {form.label} of {model.label}, which is not on the grid; {advice}"
            )
        elif isinstance(form, D3BJ):
            terms.pairwise.append(term)
        elif is_of_whole_grid(form):
            terms.whole_grid.append(term)
        else:
            (terms.vv10 if isinstance(form, VV10) else terms.exact_exchange).append(term)
            terms.of_density.append(term)
    if host.takes_one_nonlocal_term and terms.vv10:
        (weight, form), *others = terms.vv10
        if others or is_traced(terms.vv10) or weight != 1:
            raise ValueError(
                f"{host.name} cannot compute the term {form.label} as {model.label} has it: "
                "it takes one non-local term, with a weight of 1 and with fixed parameters"
            )
    return terms


def dispersion_notes(model: Model, host: Host) -> list[str]:
    """For a program that computes no D3(BJ), a sentence on each such term, with the numbers that its user needs."""
    return [
        f"{host.name} leaves out a term of {model.label}: {form.replace(s6=weight * form.s6, s8=weight * form.s8)}, "
        f"without the three-body term. To add it, {host.dispersion_advice}"
        for weight, form in split_terms(model, host).pairwise
        if weight != 0
    ]


def warn_of_dispersion(model: Model, host: Host) -> None:
    for note in dispersion_notes(model, host):
        warn(note)
