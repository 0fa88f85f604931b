"""Exact exchange as terms, and hybrids in which it replaces a share of a functional's exchange."""

import math
from typing import Any, NamedTuple

from jax import Array

from ueg_jax._compat import is_tracer
from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Combination, Functional, Term, long_range_forms, off_grid, scaled, terms_of
from ueg_jax.functionals.local.short_range import ShortRangeSlater
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.functionals.parts import parts
from ueg_jax.functionals.whole_grid import Nonlocal
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.model import Model, assemble, parameter
from ueg_jax.numerics.series import total


class ExactExchange(Slater):
    """Fock's exchange, which the host computes from the orbitals. In the uniform gas it is Slater's."""

    on_grid = False

    def __str__(self) -> str:
        return "exact exchange"


class ShortRangeExact(ShortRangeSlater):
    """Fock's exchange for the interaction erfc(ωr)/r."""

    on_grid = False

    def __str__(self) -> str:
        return f"short-range exact exchange with omega = {float(self.omega)!r}"


class LongRangeExact(Functional):
    """Fock's exchange for the interaction erf(ωr)/r."""

    omega: Array = parameter()

    kind = "exchange"
    on_grid = False

    def formula(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin) - assemble(ShortRangeSlater, vars(self)).formula(rs, spin)

    def __str__(self) -> str:
        return f"long-range exact exchange with omega = {float(self.omega)!r}"


HF = ExactExchange().named("hf", reference="Fock, Z. Phys. 61, 126 (1930)")
ENTRIES = [Entry(HF, shelf="term")]


def rest_of(*shares: Any) -> Any:
    """1 minus the sum of the shares. None if any share is None, as in a half of `equinox.partition`."""
    return None if any(share is None for share in shares) else 1 - total(shares)


def exact_terms(omega: Any, alpha: Any, beta: Any) -> list[Functional]:
    """The terms α · exact exchange and β · its short-range part. A term whose weight is None is left out."""
    short = assemble(ShortRangeExact, {"omega": omega, "name": "sr_hf", "record": "{}"})
    return [scaled(form, weight) for form, weight in [(HF, alpha), (short, beta)] if weight is not None]


class Hybrid(Combination):
    """(1 − share) · the exchange of `form` + share · exact exchange + its correlation, with one number to train.

    >>> import ueg_jax as ueg
    >>> print(ueg.semilocal.exact_share(Hybrid(ueg.functional("pbe"), 0.25)))
    0.25
    """

    form: Functional
    share: Any = parameter()

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        exchange, correlation = parts(self.form)
        if exchange is None:
            raise ValueError(f"{self.form.label} contains no exchange, of which exact exchange could replace a share")
        return scaled(exchange, rest_of(self.share)), scaled(HF, self.share), *([correlation] if correlation else [])


def hybrid_entry(name: str, parent: Entry, share: float, reference: str, libxc: Libxc) -> Entry:
    return Entry(Hybrid(parent.model, share).named(name, reference=reference), libxc, "hybrid")


def is_hybrid(model: Model) -> bool:
    """Whether a model has a term of exact exchange, of whatever weight."""
    return any(term.form.kind == "exchange" and not isinstance(term.form, Nonlocal) for term in off_grid(model))


def exact_share(model: Model) -> Any:
    """The weight of exact exchange in a model; of a range-separated one, at long range. Differentiable.

    >>> import ueg_jax as ueg
    >>> print(exact_share(0.8 * ueg.functional("b88") + 0.2 * ueg.functional("hf")))
    0.2
    """
    return sum((term.weight for term in off_grid(model) if isinstance(term.form, (ExactExchange, LongRangeExact))), 0.0)


def ranged_terms(model: Model) -> list[Term]:
    """A model's terms of short-range or long-range exact exchange."""
    return [term for term in off_grid(model) if isinstance(term.form, (ShortRangeExact, LongRangeExact))]


class Ranges(NamedTuple):
    """Exact exchange as hosts take it: α of the whole, and β more of the part for erfc(ωr)/r. Without that, ω is 0."""

    omega: float
    alpha: float
    beta: float

    @classmethod
    def of(cls, model: Model) -> "Ranges":
        split = ranged_terms(model)
        omegas = sorted({float(term.form.omega) for term in split})
        if len(omegas) > 1 or not all(0 < omega < math.inf for omega in omegas):
            raise ValueError(f"a host takes one positive omega for exact exchange, and {model.label} has {omegas}")
        beta = sum(float(x.weight) * (1 if isinstance(x.form, ShortRangeExact) else -1) for x in split)
        return cls(sum(omegas, 0.0), float(exact_share(model)), float(beta))


def long_range_omega(model: Model) -> Any:
    """The ω of the input "lr_exx", which may be traced. None if the model does not read that input."""
    forms = long_range_forms(model) if "lr_exx" in model.needs else []
    if len(forms) > 1 and (any("omega" in x.parameters() for x in forms) or len({x.omega for x in forms}) > 1):
        raise ValueError(
            f"{len(forms)} parts of {model.label} read lr_exx, of which there is one; "
            "give them the same `omega` as a constant of their classes, without a type annotation"
        )
    if forms and not is_tracer(forms[0].omega) and not 0 < forms[0].omega < math.inf:
        raise ValueError(f"the omega of {forms[0].label} must be positive and finite, not {forms[0].omega}")
    return forms[0].omega if forms else None


def left_to_the_host(model: Model) -> list[str]:
    """Each term off the grid, in words."""
    return [f"{float(term.weight)!r} of {term.form}" for term in off_grid(model) if term.weight != 0]


def with_omega(model: Model, omega: float) -> Any:
    """The model with every one of its ω set to this value."""
    return model.replace(**{key: omega for key in model.parameters() if key.rpartition(".")[2] == "omega"})


def hybrid(model: Functional, exact_exchange: Any) -> Functional:
    """What the argument `exact_exchange` of the adapters makes of a model."""
    advice = f"exact_exchange is a share from 0 to 1, such as 0.25 for PBE0, not {exact_exchange!r}"
    if is_tracer(exact_exchange):
        raise NotImplementedError('exact_exchange must be a fixed number; to vary it, add share * functional("hf")')
    if isinstance(exact_exchange, (bool, str)) or not hasattr(exact_exchange, "__float__"):
        raise TypeError(advice)
    if not 0 <= float(exact_exchange) <= 1:
        raise ValueError(advice)
    if exact_exchange == 0:
        return model
    if is_hybrid(model):
        raise ValueError(
            f"{model.label} contains exact exchange already; change its share there, not by exact_exchange"
        )
    mixed = Hybrid(model, exact_exchange, name=f"{model.label} with {float(exact_exchange):g} exact exchange")
    terms_of(mixed)  # fails now if the model has no exchange to give up
    return mixed
