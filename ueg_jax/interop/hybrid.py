"""What is left to a functional when a program computes a share of the exchange exactly."""

from typing import Any

import jax

from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.parts import Scaled, parts


def checked_share(exact_exchange: Any) -> float:
    """The share as a float, or an error that says what is wrong with it."""
    if isinstance(exact_exchange, jax.core.Tracer):
        raise NotImplementedError("exact_exchange must be a fixed number: derivatives are taken in the model alone")
    if isinstance(exact_exchange, (bool, str)) or not hasattr(exact_exchange, "__float__"):
        raise TypeError(f"exact_exchange is a share from 0 to 1, such as 0.25 for PBE0, not {exact_exchange!r}")
    if not 0 <= float(exact_exchange) <= 1:
        raise ValueError(f"exact_exchange is a share from 0 to 1, such as 0.25 for PBE0, not {exact_exchange}")
    return float(exact_exchange)


def less_exact_exchange(model: Functional, share: float) -> Functional:
    """The model with its exchange times 1 − share."""
    if share == 0:
        return model
    exchange, correlation = parts(model)
    if exchange is None:
        raise ValueError(f"{model.label} holds no exchange, of which exact exchange could replace a share")
    scaled = Scaled(exchange, 1 - share, name=f"scaled_{exchange.label}")  # type: ignore[arg-type]
    return scaled if correlation is None else scaled + correlation
