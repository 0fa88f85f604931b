"""Exact exchange as a term, and hybrids in which it replaces a share of a functional's exchange."""

from typing import Any, ClassVar

import jax

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Combination, Functional, as_functional, scaled, terms_of
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.functionals.parts import parts
from ueg_jax.model import Model, parameter


class ExactExchange(Slater):
    """Fock's exchange, which the host computes from the orbitals. In the uniform gas it is Slater's."""

    on_grid: ClassVar[bool] = False


HF = ExactExchange().named("hf", reference="Fock, Z. Phys. 61, 126 (1930)")
ENTRIES = [Entry(HF, shelf="hybrid")]


class Hybrid(Combination):
    """(1 − share) · the exchange of `form` + share · exact exchange + its correlation, with one number to train."""

    form: Functional
    share: Any = parameter()

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        exchange, correlation = parts(self.form)
        if exchange is None:
            raise ValueError(f"{self.form.label} holds no exchange, of which exact exchange could replace a share")
        rest = None if self.share is None else 1 - self.share  # as in a half of `equinox.partition`
        return scaled(exchange, rest), scaled(HF, self.share), *([correlation] if correlation else [])


def hybrid_entry(name: str, parent: Entry, share: float, reference: str, libxc: Libxc) -> Entry:
    return Entry(Hybrid(parent.model, share).named(name, reference=reference), libxc, "hybrid")


def is_hybrid(model: Model) -> bool:
    """Whether it has a term of exact exchange, of whatever weight."""
    return not all(term.form.on_grid for term in terms_of(as_functional(model)))


def exact_share(model: Model) -> Any:
    """The weight of exact exchange in a model, which a host has to add to what `evaluate` gives. Differentiable.

    >>> import ueg_jax as ueg
    >>> print(exact_share(0.8 * ueg.functional("b88") + 0.2 * ueg.functional("hf")))
    0.2
    """
    return sum((term.weight for term in terms_of(as_functional(model)) if not term.form.on_grid), 0.0)


def hybrid(model: Functional, exact_exchange: Any) -> Functional:
    """What the argument `exact_exchange` of the adapters makes of a model."""
    advice = f"exact_exchange is a share from 0 to 1, such as 0.25 for PBE0, not {exact_exchange!r}"
    if isinstance(exact_exchange, jax.core.Tracer):
        raise NotImplementedError('exact_exchange must be a fixed number; to vary it, add share * functional("hf")')
    if isinstance(exact_exchange, (bool, str)) or not hasattr(exact_exchange, "__float__"):
        raise TypeError(advice)
    if not 0 <= float(exact_exchange) <= 1:
        raise ValueError(advice)
    if exact_exchange == 0:
        return model
    if is_hybrid(model):
        raise ValueError(f"{model.label} holds exact exchange already; change its share there, not by exact_exchange")
    mixed = Hybrid(model, exact_exchange, name=f"{model.label} with {float(exact_exchange):g} exact exchange")
    terms_of(mixed)  # fails now if the model has no exchange to give up
    return mixed
