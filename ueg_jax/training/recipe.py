"""A training run written down in TOML."""

import dataclasses
import tokenize
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ueg_jax import _files, storage
from ueg_jax._devices import Device
from ueg_jax.data import Dataset
from ueg_jax.data.bundled import find_data
from ueg_jax.fitting import reading, schema
from ueg_jax.fitting.schema import check, check_known, listed
from ueg_jax.functionals.neural import has_network
from ueg_jax.model import Model
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import Reaction, molecules_in
from ueg_jax.molecules.sets import BundledSet
from ueg_jax.numerics.series import total
from ueg_jax.training.driver import train
from ueg_jax.training.plan import check_parameters
from ueg_jax.training.properties import DensityTarget, DipoleTarget, Property
from ueg_jax.training.recipe_data import BUNDLED, ScoringRecipe, geometries_of
from ueg_jax.training.results import TrainResult
from ueg_jax.training.runner import Progress
from ueg_jax.training.settings import GRID_ERROR_OF_A_NETWORK, Settings

DEMONSTRATION = {"max_electrons": 16, "larger_basis": "def2-qzvp", "folds": 4}
"""What a run without a recipe or data adds."""


def _model(keys: dict[str, Any], folder: Path, rows: int) -> Model:
    model = storage.functional(reading.on_named_gas(reading.find_model(keys["model"], folder), keys, folder))
    if "neural" not in keys:
        return model
    return reading.with_network(model, keys, lambda size: check_parameters(size, 0 if "free" in keys else rows))


def _array(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file)
    except (ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"[densities]: {path} is not an array of numbers from numpy.save: {error}") from None


def _properties(keys: dict[str, Any], folder: Path, reactions: list[Reaction]) -> list[Property]:
    """A name is that of a molecule in the reactions, or else in the geometries."""
    dipoles, densities = keys.get("dipoles", {}), keys.get("densities", {})
    if not (dipoles or densities):
        return []
    check(dipoles, dict.fromkeys(dipoles, schema.NUMBERS), "dipoles")
    check(densities, dict.fromkeys(densities, schema.TEXT), "densities")
    known = {**(geometries_of(keys, folder) or w4.molecules()), **{x.name: x for x in molecules_in(reactions)}}
    check_known("[dipoles]", "molecule", dipoles, known)
    check_known("[densities]", "molecule", densities, known)
    errors = keys.get("dipole_error", DipoleTarget.error), keys.get("density_error", DensityTarget.error)
    files = {name: folder / Path(file).expanduser() for name, file in densities.items()}
    return [
        *(DipoleTarget(known[name], dipole, errors[0]) for name, dipole in dipoles.items()),
        *(DensityTarget(known[name], _array(file), errors[1]) for name, file in files.items()),
    ]


@dataclasses.dataclass(frozen=True)
class Recipe(reading.RecipeFile):
    """A checked recipe, with its model and data loaded.

    >>> recipe = Recipe.of({"model": "pbe", "free": "beta", "max_electrons": 2})
    >>> [reaction.name for reaction in recipe.reactions]
    ['h2']
    """

    keys: dict[str, Any]
    model: Model
    reactions: list[Reaction]
    held_back: list[Reaction]
    """The held-out reactions: those of the split "test", unless the key `test` or `splits` asks for them."""
    settings: Settings
    gas: Dataset | None
    optimizer: Any
    properties: Sequence[Property] = ()
    sets: Sequence[BundledSet] | None = None  # as in an older pickle, which knew only one

    @classmethod
    def of(cls, keys: dict[str, Any], folder: Path = Path()) -> "Recipe":
        """Load a recipe from its keys, with paths taken from `folder`."""
        data = ScoringRecipe.of(keys, folder)
        keys, used, held_out = data.keys, data.reactions, data.held_out
        with jax.enable_x64(True):
            model = _model(keys, folder, len(used))
        keys = {"grid_error": GRID_ERROR_OF_A_NETWORK} | keys if has_network(model) else keys
        gas = total(find_data(x, folder=folder) for x in listed(keys["gas_data"])) if "gas_data" in keys else None
        optimizer = reading.named_optimizer(keys.get("optimizer"))
        settings, properties = data.settings.for_model(model), _properties(keys, folder, used + held_out)
        return cls(keys, model, used, held_out, settings, gas, optimizer, properties, data.sets)

    @property
    def credits(self) -> list[str]:
        if self.sets is None:
            return [w4.CREDIT] if BUNDLED in listed(self.keys.get("reactions", BUNDLED)) else []
        return [one.credit for one in self.sets]

    def train(
        self,
        cache: _files.PathLike | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
        device: Device | None = None,
    ) -> TrainResult:
        """Run it, as `train` does. The model records the recipe."""
        options = {"gas": self.gas, "optimizer": self.optimizer, "name": self.keys.get("name")}
        options |= {"cache": cache, "executor": executor, "progress": progress, "properties": self.properties}
        result = train(self.model, self.reactions, self.settings, device=device, **options)
        origin = result.model.origin | {"recipe": self.keys, "credits": self.credits}
        return dataclasses.replace(result, model=result.model.named(result.model.name, **origin))
