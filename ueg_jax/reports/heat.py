"""The temperatures that a table or a figure is asked for."""

import math
from typing import Any, NamedTuple

import numpy as np

from ueg_jax import gas


class Heat(NamedTuple):
    """Values of θ, or of the temperature in hartree."""

    values: list[float]
    is_reduced: bool

    @classmethod
    def of(cls, theta: Any, temperature: Any) -> "Heat | None":
        """The values of `theta` or of `temperature`, whichever is given; None if neither is."""
        thetas, temperatures = (np.ravel(() if x is None else x).astype(float).tolist() for x in (theta, temperature))
        if thetas and temperatures:
            raise ValueError("give --theta or --temperature, not both")
        if invalid := [x for x in thetas + temperatures if not 0 <= x < math.inf]:
            option = "theta" if thetas else "temperature"
            raise ValueError(f"--{option} must be finite and at least 0, not {invalid[0]:g}")
        return cls(thetas + temperatures, bool(thetas)) if thetas + temperatures else None

    def theta(self, rs: Any, value: Any) -> Any:
        return value + 0 * rs if self.is_reduced else gas.reduced_temperature(rs, value)

    def label(self, value: float) -> str:
        if self.is_reduced:
            return f"θ = {value:g}"
        return f"T = {value / gas.ELECTRON_VOLT:.4g} eV ({value / gas.KELVIN:,.0f} K)"
