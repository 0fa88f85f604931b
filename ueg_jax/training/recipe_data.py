"""The keys of a recipe on molecules, and what scoring needs of them: the reactions and the settings."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ueg_jax._names import unknown
from ueg_jax.fitting import reading, schema
from ueg_jax.fitting.schema import Rule, check, check_known, listed
from ueg_jax.molecules import w4
from ueg_jax.molecules.geometries import read_molecules
from ueg_jax.molecules.molecule import Molecule, Reaction
from ueg_jax.molecules.reactions import contains_reactions, distinct, is_public_set, own_geometries, read_reactions
from ueg_jax.molecules.sets import SETS, BundledSet
from ueg_jax.scf.calculation import Method
from ueg_jax.training.settings import Settings
from ueg_jax.training.targets import with_validation

BUNDLED = "w4_17"

DEFAULT_MODEL = {"model": "pbe", "gas": "dpi_qmc", "neural": {}, "baseline": "pbe"}
"""What a recipe without a model trains."""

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
    "solver": schema.TEXT,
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


def geometries_of(keys: dict[str, Any], folder: Path) -> Mapping[str, Molecule] | None:
    paths = [folder / Path(name).expanduser() for name in listed(keys.get("geometries", []))]
    return read_molecules(*paths) if paths else None


def _bundled(keys: dict[str, Any], folder: Path) -> dict[str, BundledSet]:
    """The bundled sets that the recipe names. A user's own file or folder called "general" takes precedence."""
    names = [name for name in listed(keys.get("reactions", BUNDLED)) if name in SETS]
    return {name: SETS[name] for name in names if name == BUNDLED or not contains_reactions(folder / name)}


def _read_reactions(keys: dict[str, Any], folder: Path) -> list[Reaction]:
    """The user's geometries serve the user's tables; without any, those of W4-17 do. A public set has its own."""
    sources = {source: folder / Path(source).expanduser() for source in listed(keys.get("reactions", BUNDLED))}
    bundled = _bundled(keys, folder)
    if sources.keys() == bundled.keys() and keys.keys() & {"geometries", "unit", "columns"}:
        raise ValueError("geometries, unit and columns belong to a table of your own; name it in reactions")
    tables = [path for source, path in sources.items() if source not in bundled and not is_public_set(path)]
    given = geometries_of(keys, folder)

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
    check_known("weights", "group", weights, groups)
    check_known("shifted", "group", listed(keys.get("shifted", [])), groups)
    if isinstance(error := keys.get("error"), dict) and "default" in error:  # which would hide a misspelt group
        check_known("error", "group", (name for name in error if name != "default"), groups)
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
            if missing := sorted(wanted.keys() - map(str.casefold, present)):
                raise ValueError(f"no reaction has this {field}: {unknown(field, wanted[missing[0]], present)}")
            reactions = [reaction for reaction in reactions if getattr(reaction, field).casefold() in wanted]
    most = keys.get("max_electrons", float("inf"))
    return [reaction for reaction in reactions if all(m.electrons <= most for m in reaction.molecules)]


def _settings(keys: dict[str, Any]) -> Settings:
    given: dict[str, Any] = {key: None if keys[key] is False else keys[key] for key in _SETTINGS if key in keys}
    if "atoms" in given:
        given["atoms"] = listed(given["atoms"])
    if "scored" in given and keys.get("test"):
        given["scored"] = [*listed(given["scored"]), "test"]
    return Settings(Method(**{key: keys[key] for key in _METHOD if key in keys}), **given)


@dataclasses.dataclass(frozen=True)
class ScoringRecipe(reading.RecipeFile):
    """The reactions and the settings of a recipe. Its model, its optimizer and its other data are not loaded."""

    keys: dict[str, Any]
    reactions: list[Reaction]
    held_out: list[Reaction]
    """The reactions of the split "test", unless the key `test` or `splits` asks for them."""
    settings: Settings
    sets: Sequence[BundledSet]

    @classmethod
    def of(cls, keys: dict[str, Any], folder: Path = Path()) -> "ScoringRecipe":
        """Load a recipe from its keys, with paths taken from `folder`."""
        check(keys, _KEYS | _METHOD | _SETTINGS)
        keys = keys if "model" in keys else DEFAULT_MODEL | keys
        sets = list(_bundled(keys, folder).values())
        if "basis" not in keys and (bases := [one.basis for one in sets if one.basis]):
            keys = keys | {"basis": bases[0]}
        scores_test = keys.get("test") or "splits" in keys
        used: list[Reaction] = []
        held_out: list[Reaction] = []
        for reaction in _reactions(keys, folder):
            (held_out if reaction.split == "test" and not scores_test else used).append(reaction)
        return cls(keys, used, held_out, _settings(keys), sets)
