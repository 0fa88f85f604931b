"""The choices of a training run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from ueg_jax.functionals.neural import holds_network
from ueg_jax.model import Model
from ueg_jax.training.calculation import Method

GRID_ERROR_OF_A_NETWORK = 0.05


@dataclass(frozen=True)
class Settings:
    """Everything but the model and the data. Errors are in kcal/mol, and each residual is divided by its own."""

    method: Method = field(default_factory=Method)
    baseline: str | None = None
    """A functional of PySCF's to start from and compare with; a hybrid only for one. By default the untrained model."""
    larger_basis: str | None = None
    """Each energy is shifted by the baseline's difference to this basis, so that the basis error is not learnt."""

    error: float | Mapping[str, float] = 1.0
    """Of a reaction, added in quadrature to its own; or one for each group."""
    atom_error: float | None = 1.0
    """Per electron, of the exact total energies of atoms up to Ar. Without them total energies drift."""
    atoms: Sequence[str] | None = None
    """Their symbols. By default the elements of the training reactions."""
    ion_error: float | None = None
    """Holds ionization energies to the baseline's: those of the anchored atoms and of small molecules."""
    grid_error: float | Literal["auto"] | None = "auto"
    """Holds what a finer grid adds to each of their energies to what it added at the start, against sharp features.
    By default 0.05 for a model with a network, and None for any other."""
    stretch_error: float | None = None
    """Likewise holds what a stretch by 2 % adds to the small molecules' energies, and so their bond lengths."""
    small: int = 18
    """The most electrons of a small molecule."""
    gas_error_floor: float = 0.002
    """As `error_floor` in `fit`, for data on the uniform gas."""

    free: Sequence[str] | str | None = None
    """As in `fit`."""
    ridge: float = 30.0
    """The loss gains ridge · Σ (change in a parameter / max(1, its size))²."""
    steps: int = 50
    """The most steps in each round of fitting."""
    refreshes: int = 1
    """Self-consistent passes with the model, each followed by another round."""
    cell: float = 0.4
    """How alike grid points have to be for a round to merge them; 0 keeps them all."""
    folds: int | None = None
    """Of a cross-validation at the baseline's densities."""

    def __post_init__(self) -> None:
        errors = self.error.values() if isinstance(self.error, Mapping) else [self.error]
        sizes = [("error", x) for x in errors]
        sizes += [(name, getattr(self, name)) for name in ("atom_error", "ion_error", "grid_error", "stretch_error")]
        for name, size in sizes:
            if size is not None and (name, size) != ("grid_error", "auto") and not 0 < size < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {size}")
        for name, least in {"ridge": 0, "steps": 1, "refreshes": 0, "folds": 2}.items():
            if (value := getattr(self, name)) is not None and not least <= value < math.inf:
                raise ValueError(f"{name} must be at least {least}, not {value}")
        if not (self.cell == 0 or 1e-6 <= self.cell <= 1):
            raise ValueError(f"cell must be 0 or lie between 1e-6 and 1, not {self.cell}")

    def for_model(self, model: Model) -> "Settings":
        """With the defaults that depend on the model filled in."""
        if self.grid_error != "auto":
            return self
        return replace(self, grid_error=GRID_ERROR_OF_A_NETWORK if holds_network(model) else None)
