"""pylibxc's look-ups between names and numbers."""

import numpy as np
from numpy.typing import NDArray

from ueg_jax.interop.libxc import catalogue


def xc_functional_get_number(name: str) -> int:
    """The number of a functional, or -1 if the name is unknown."""
    try:
        return catalogue.number_of(catalogue.find(name))
    except catalogue.UnknownChoice:
        return -1


def xc_functional_get_name(func_id: int) -> str | None:
    """The name of a functional, or None if the number is unknown."""
    try:
        return catalogue.name_of(catalogue.find(func_id))
    except catalogue.UnknownChoice:
        return None


def xc_available_functional_names() -> list[str]:
    return catalogue.names()


def xc_available_functional_numbers() -> NDArray[np.intc]:
    return np.array([xc_functional_get_number(name) for name in catalogue.names()], np.intc)


def xc_number_of_functionals() -> int:
    return len(catalogue.names())
