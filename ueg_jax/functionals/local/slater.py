"""Exchange of the uniform gas."""

from typing import Any

from jax import Array

from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.model import Kind


class Slater(Functional):
    """e_x = cx(ζ)/rs. Dirac, Proc. Cambridge Philos. Soc. 26, 376 (1930)."""

    @property
    def kind(self) -> Kind:
        return "exchange"

    def formula(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin)


def with_exchange(model: Any) -> Functional:
    """The model, plus Slater exchange if it holds none."""
    model = as_functional(model)
    return Slater(name="slater") + model if model.kind == "correlation" else model
