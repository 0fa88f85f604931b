"""The choices of a training run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from ueg_jax._memory import accelerator_memory, machine_memory
from ueg_jax.fitting.schema import check_known
from ueg_jax.functionals.neural import has_network
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import ELEMENTS, HUND, SPLITS
from ueg_jax.scf.calculation import Method

GRID_ERROR_OF_A_NETWORK = 0.05
_SIZES = ("error", "atom_error", "ion_error", "grid_error", "stretch_error", "huber")
_LEAST = {"ridge": 0, "steps": 1, "refreshes": 0, "folds": 2, "patience": 1, "batch": 1, "seed": 0, "grid_memory": 0}


@dataclass(frozen=True)
class Settings:
    """Everything but the model and the data. Errors are in kcal/mol, and each residual is divided by its own.

    >>> from ueg_jax.training import Method
    >>> Settings(Method("def2-svp"), baseline="pbe", atom_error=None).method.basis
    'def2-svp'
    """

    method: Method = field(default_factory=Method)
    baseline: str | None = None
    """A functional of PySCF's to start from and compare with; a hybrid only for one. By default the untrained model."""
    larger_basis: str | None = None
    """Each energy is shifted by the baseline's difference to this basis, so that the basis error is not learnt."""

    error: float | Mapping[str, float] = 1.0
    """A reaction's error, added in quadrature to that of its reference. A mapping has groups and "default" as keys."""
    atom_error: float | Mapping[str, float] | None = 1.0
    """The error per electron of an exact atomic energy (H to Ar), or a mapping by symbol. None lets totals drift."""
    atoms: Sequence[str] | None = None
    """The symbols of the atoms with exact energies. By default the elements of the training reactions."""
    ion_error: float | None = None
    """Penalizes the change from the baseline in the ionization energies of those atoms and of small molecules."""
    grid_error: float | Literal["auto"] | None = "auto"
    """Penalizes the change of each of their energies on a grid two levels finer, which sharp features would cause.
    By default 0.05 for a model with a network, and None for any other."""
    stretch_error: float | None = None
    """Penalizes a change in the energy of stretching a small molecule by 2 %, and so in its bond lengths."""
    small: int = 18
    """The most electrons of a small molecule."""
    gas_error_floor: float = 0.002
    """The `error_floor` of `fit`, for data on the uniform gas."""

    free: Sequence[str] | str | None = None
    """The names of the parameters to vary, as in `fit`."""
    ridge: float = 30.0
    """The loss gains ridge · Σ (change in a parameter / max(1, its size))²."""
    steps: int = 50
    """The most steps in each round of fitting."""
    refreshes: int = 1
    """The number of self-consistent passes with the model, each followed by another round."""
    cell: float = 0.4
    """How alike grid points have to be for a round to merge them; 0 keeps them all."""
    folds: int | None = None
    """The number of folds in a cross-validation at the baseline's densities."""

    shifted: Sequence[str] | None = None
    """The groups that `larger_basis` is for. By default all. The atoms' exact energies always get it."""
    held: Sequence[str] | None = None
    """The names of molecules in the training reactions that take the place of the small ones."""
    huber: float | None = None
    """Beyond so many times its error, a reaction's loss grows linearly, so that a few cannot bend the rest."""
    patience: int | None = None
    """A round keeps its best model on the split "validation", and ends after so many epochs without a better one."""
    batch: int | None = None
    """The most rows in a step, for an optimizer such as Adam. By default all, so that a step is an epoch."""
    seed: int = 0
    """The seed for the order of the batches."""
    grid_memory: float | None = None
    """The GB for a round's grids, beyond which they are read from disk. By default a quarter of the memory."""
    scored: Sequence[str] | None = None
    """The splits that the trained model is converged on and that the result covers. By default all."""

    def __post_init__(self) -> None:
        for name in _SIZES:
            value = getattr(self, name)
            for size in value.values() if isinstance(value, Mapping) else [value]:
                if size is not None and (name, size) != ("grid_error", "auto") and not 0 < size < math.inf:
                    raise ValueError(f"{name} must be positive and finite, not {size}")
        if isinstance(self.atom_error, Mapping):
            check_known("atom_error", "atom with an exact energy", self.atom_error, (*ELEMENTS[: len(HUND)], "default"))
        for name, least in _LEAST.items():
            if (value := getattr(self, name)) is not None and not least <= value < math.inf:
                raise ValueError(f"{name} must be at least {least}, not {value}")
        if not (self.cell == 0 or 1e-6 <= self.cell <= 1):
            raise ValueError(f"cell must be 0 or lie between 1e-6 and 1, not {self.cell}")
        for name in ("shifted", "held", "scored"):
            if isinstance(value := getattr(self, name), str):
                vars(self)[name] = (value,)
        if self.shifted is not None and self.larger_basis is None:
            raise ValueError("shifted names the groups that larger_basis is for, but there is no larger_basis")
        check_known("scored", "split", self.scored or (), SPLITS)
        if self.folds and "train" not in (self.scored or SPLITS):
            raise ValueError('folds give errors on the split "train", so scored has to include it')

    @property
    def room_for_grids(self) -> float:
        """`grid_memory` in bytes, with its default resolved."""
        if self.grid_memory is None:
            return min(machine_memory(), accelerator_memory()) / 4
        return 1e9 * self.grid_memory

    def for_model(self, model: Model) -> "Settings":
        """A copy with the defaults that depend on the model resolved."""
        if self.grid_error != "auto":
            return self
        return replace(self, grid_error=GRID_ERROR_OF_A_NETWORK if has_network(model) else None)
