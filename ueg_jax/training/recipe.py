"""A training run written down in TOML."""

import dataclasses
import tokenize
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from ueg_jax import _files, storage
from ueg_jax._devices import Device
from ueg_jax._names import unknown
from ueg_jax.data import Dataset
from ueg_jax.data.bundled import find_data
from ueg_jax.fitting import reading, schema
from ueg_jax.fitting.schema import Rule, check, listed
from ueg_jax.functionals.neural import holds_network
from ueg_jax.model import Model
from ueg_jax.molecules import w4
from ueg_jax.molecules.geometries import read_molecules
from ueg_jax.molecules.molecule import Molecule, Reaction, molecules_in
from ueg_jax.molecules.reactions import distinct, holds_reactions, is_public_set, own_geometries, read_reactions
from ueg_jax.molecules.sets import SETS, BundledSet
from ueg_jax.numerics.series import total
from ueg_jax.training.calculation import Method
from ueg_jax.training.driver import Progress, train
from ueg_jax.training.feasible import check_parameters
from ueg_jax.training.properties import DensityTarget, DipoleTarget, Property
from ueg_jax.training.results import TrainResult
from ueg_jax.training.settings import GRID_ERROR_OF_A_NETWORK, Settings
from ueg_jax.training.targets import with_validation

BUNDLED = "w4_17"

DEFAULT_MODEL = {"model": "pbe", "gas": "dpi_qmc", "neural": {}, "baseline": "pbe"}
"""What a recipe without a model trains."""
DEMONSTRATION = {"max_electrons": 16, "larger_basis": "def2-qzvp", "folds": 4}
"""What a run without a recipe or data adds."""

_WHOLE = Rule("a whole number ≥ 0", lambda x: type(x) is int and x >= 0)
_ERRORS = Rule(
    "a number, or a table with one for each group",
    lambda x: all(map(schema.SIZE.accepts, x.values() if isinstance(x, dict) else [x])),
)
_POSITIVE = Rule("a number > 0", lambda x: schema.SIZE.accepts(x) and x > 0)
_SIZE_OR_OFF = Rule("a number, or false", lambda x: x is False or schema.SIZE.accepts(x))
_METHOD = {
    "basis": schema.TEXT,
    "grid": _WHOLE,
    "tolerance": schema.SIZE,
    "max_cycles": schema.COUNT,
    "ecp": schema.TEXT,
    "memory": schema.SIZE,
}
_SETTINGS = {
    "baseline": schema.TEXT,
    "larger_basis": schema.TEXT,
    "error": _ERRORS,
    "atom_error": Rule("a number, a table by element, or false", lambda x: x is False or _ERRORS.accepts(x)),
    "atoms": schema.TEXTS,
    "ion_error": _SIZE_OR_OFF,
    "grid_error": _SIZE_OR_OFF,
    "stretch_error": _SIZE_OR_OFF,
    "small": _WHOLE,
    "gas_error_floor": schema.SIZE,
    "free": schema.TEXTS,
    "ridge": schema.SIZE,
    "steps": schema.COUNT,
    "refreshes": _WHOLE,
    "cell": schema.SIZE,
    "folds": schema.COUNT,
    "shifted": schema.TEXTS,
    "held": schema.TEXTS,
    "huber": _SIZE_OR_OFF,
    "patience": schema.COUNT,
    "batch": schema.COUNT,
    "seed": schema.SEED,
    "grid_memory": schema.SIZE,
    "scored": schema.TEXTS,
}
_KEYS = reading.KEYS | {
    "reactions": schema.TEXTS,
    "geometries": schema.TEXTS,
    "unit": schema.TEXT,
    "groups": schema.TEXTS,
    "splits": schema.TEXTS,
    "max_electrons": schema.COUNT,
    "test": schema.FLAG,
    "validation": schema.SIZE,
    "weights": schema.TABLE,
    "gas_data": schema.TEXTS,
    "dipoles": schema.TABLE,
    "dipole_error": schema.SIZE,
    "densities": schema.TABLE,
    "density_error": schema.SIZE,
}


def _model(keys: dict[str, Any], folder: Path, rows: int) -> Model:
    model = storage.functional(reading.on_named_gas(reading.find_model(keys["model"], folder), keys, folder))
    if "neural" not in keys:
        return model
    return reading.with_network(model, keys, lambda size: check_parameters(size, 0 if "free" in keys else rows))


def _geometries(keys: dict[str, Any], folder: Path) -> Mapping[str, Molecule] | None:
    paths = [folder / Path(name).expanduser() for name in listed(keys.get("geometries", []))]
    return read_molecules(*paths) if paths else None


def _bundled(keys: dict[str, Any], folder: Path) -> dict[str, BundledSet]:
    """Those that the recipe names. A file or a set of the user's that is called "general" is theirs."""
    names = [name for name in listed(keys.get("reactions", BUNDLED)) if name in SETS]
    return {name: SETS[name] for name in names if name == BUNDLED or not holds_reactions(folder / name)}


def _read_reactions(keys: dict[str, Any], folder: Path) -> list[Reaction]:
    """The user's geometries serve the user's tables; without any, those of W4-17 do. A public set has its own."""
    sources = {source: folder / Path(source).expanduser() for source in listed(keys.get("reactions", BUNDLED))}
    bundled = _bundled(keys, folder)
    if sources.keys() == bundled.keys() and keys.keys() & {"geometries", "unit", "columns"}:
        raise ValueError("geometries, unit and columns belong to a table of your own; name it in reactions")
    tables = [path for source, path in sources.items() if source not in bundled and not is_public_set(path)]
    given = _geometries(keys, folder)

    def molecules_for(path: Path) -> Mapping[str, Molecule] | None:
        if path in tables:
            return given or w4.molecules()
        return None if tables and own_geometries(path) else given

    options = {"unit": keys.get("unit"), "columns": keys.get("columns")}
    return distinct(
        {
            source: bundled[source].reactions()
            if source in bundled
            else read_reactions(path, molecules_for(path), **options)
            for source, path in sources.items()
        }
    )


def _weighted(reactions: list[Reaction], keys: dict[str, Any]) -> list[Reaction]:
    groups, weights = dict.fromkeys(reaction.group for reaction in reactions), keys.get("weights", {})
    for key, named in (("weights", weights), ("shifted", listed(keys.get("shifted", [])))):
        for name in (name for name in named if name not in groups):
            raise ValueError(f"{key}: {unknown('group', name, groups)}")
    if isinstance(error := keys.get("error"), dict) and "default" in error:  # which would hide a misspelt group
        for name in (name for name in error if name not in (*groups, "default")):
            raise ValueError(f"error: {unknown('group', name, groups)}")
    check(weights, dict.fromkeys(weights, _POSITIVE), "weights")
    return [dataclasses.replace(x, weight=weights[x.group]) if x.group in weights else x for x in reactions]


def _reactions(keys: dict[str, Any], folder: Path) -> list[Reaction]:
    reactions = _weighted(_read_reactions(keys, folder), keys)
    if "validation" in keys:
        reactions = with_validation(reactions, keys["validation"])
    for field in ("group", "split"):
        if f"{field}s" in keys:
            present = dict.fromkeys(getattr(reaction, field) for reaction in reactions)
            wanted = {name.casefold(): name for name in listed(keys[f"{field}s"])}
            for missing in sorted(wanted.keys() - map(str.casefold, present)):
                raise ValueError(f"no reaction has this {field}: {unknown(field, wanted[missing], present)}")
            reactions = [reaction for reaction in reactions if getattr(reaction, field).casefold() in wanted]
    most = keys.get("max_electrons", float("inf"))
    return [reaction for reaction in reactions if all(m.electrons <= most for m in reaction.molecules)]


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
    known = {**(_geometries(keys, folder) or w4.molecules()), **{x.name: x for x in molecules_in(reactions)}}
    for name in (name for name in (*dipoles, *densities) if name not in known):
        raise ValueError(f"[{'dipoles' if name in dipoles else 'densities'}]: {unknown('molecule', name, known)}")
    errors = keys.get("dipole_error", DipoleTarget.error), keys.get("density_error", DensityTarget.error)
    files = {name: folder / Path(file).expanduser() for name, file in densities.items()}
    return [
        *(DipoleTarget(known[name], dipole, errors[0]) for name, dipole in dipoles.items()),
        *(DensityTarget(known[name], _array(file), errors[1]) for name, file in files.items()),
    ]


def _settings(keys: dict[str, Any]) -> Settings:
    given: dict[str, Any] = {key: None if keys[key] is False else keys[key] for key in _SETTINGS if key in keys}
    if "atoms" in given:
        given["atoms"] = listed(given["atoms"])
    if "scored" in given and keys.get("test"):
        given["scored"] = [*listed(given["scored"]), "test"]
    return Settings(Method(**{key: keys[key] for key in _METHOD if key in keys}), **given)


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
    """Those of the split "test", unless the key `test` or `splits` asks for them."""
    settings: Settings
    gas: Dataset | None
    optimizer: Any
    properties: Sequence[Property] = ()
    sets: Sequence[BundledSet] | None = None  # as in an older pickle, which knew only one

    @classmethod
    def of(cls, keys: dict[str, Any], folder: Path = Path()) -> "Recipe":
        """From the keys of a recipe, with paths taken from `folder`."""
        check(keys, _KEYS | _METHOD | _SETTINGS)
        keys = keys if "model" in keys else DEFAULT_MODEL | keys
        sets = list(_bundled(keys, folder).values())
        if "basis" not in keys and (bases := [one.basis for one in sets if one.basis]):
            keys = keys | {"basis": bases[0]}
        scores_test = keys.get("test") or "splits" in keys
        used: list[Reaction] = []
        held_back: list[Reaction] = []
        for reaction in _reactions(keys, folder):
            (held_back if reaction.split == "test" and not scores_test else used).append(reaction)
        with jax.enable_x64(True):
            model = _model(keys, folder, len(used))
        keys = {"grid_error": GRID_ERROR_OF_A_NETWORK} | keys if holds_network(model) else keys
        gas = total(find_data(x, folder=folder) for x in listed(keys["gas_data"])) if "gas_data" in keys else None
        optimizer = reading.named_optimizer(keys.get("optimizer"), lbfgs=optax.lbfgs())
        settings, properties = _settings(keys).for_model(model), _properties(keys, folder, used + held_back)
        return cls(keys, model, used, held_back, settings, gas, optimizer, properties, sets)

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
