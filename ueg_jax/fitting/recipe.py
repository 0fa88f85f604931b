"""A fit written down in TOML."""

import dataclasses
import itertools
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ueg_jax import _files, storage
from ueg_jax.data import Dataset
from ueg_jax.data.bundled import find_data
from ueg_jax.fitting import driver, record, schema
from ueg_jax.fitting.minimize import Progress
from ueg_jax.fitting.objective import check_size
from ueg_jax.fitting.optimizers import named_optimizer
from ueg_jax.fitting.schema import check, listed
from ueg_jax.fitting.scores import default_sources
from ueg_jax.fitting.selection import Selection
from ueg_jax.functionals.base import HoleEnergy, is_semilocal
from ueg_jax.functionals.local.dpi import AbstractDPI
from ueg_jax.functionals.network import neural
from ueg_jax.holes import accurate_on_top
from ueg_jax.model import Model
from ueg_jax.observables import correlation_energy
from ueg_jax.response import LocalField
from ueg_jax.response.functions import gas_of

B1_TERMS = 5
MAX_DEPTH = 100
MAIN_DATA = ["benchmark", "kukkonen_chen_2021"]
ON_TOP = "gori_giorgi_perdew_2001"

SAME_ZETA = 0.02  # authors round one polarization differently, as 0.339 and 0.34

_DEEPEST = 20
_TOO_DEEP = f"its lists or tables are nested more than {_DEEPEST} deep"

_KEYS = {
    "model": schema.TEXT,
    "gas": schema.TEXT,
    "name": schema.TEXT,
    "free": schema.TEXTS,
    "data": schema.SOURCES,
    "error_floor": schema.SIZE,
    "ridge": schema.SIZE,
    "steps": schema.COUNT,
    "seed": schema.SEED,
    "b1_terms": schema.COUNT,
    "cross_validate": schema.FLAG,
    "columns": schema.TABLE,
    "start": schema.TABLE,
    "neural": schema.TABLE,
    "optimizer": schema.Rule("a name or a table", lambda x: schema.TEXT.accepts(x) or schema.TABLE.accepts(x)),
}
_NEURAL = {"width": schema.COUNT, "depth": schema.COUNT, "window": schema.NUMBERS}
_GRID = {"rs": schema.NUMBERS, "error": schema.SIZE}
_SOURCE = {
    "source": schema.TEXT,
    "unit": schema.TEXT,
    "columns": schema.TABLE,
    "rs_between": schema.Rule("[low, high]", lambda x: schema.NUMBERS.accepts(x) and len(listed(x)) == 2),
    "error": schema.SIZE,
}


class NotARecipe(ValueError):
    """The file is not TOML."""


def _data(entry: str | dict[str, Any], folder: Path, columns: dict[str, Any] | None) -> Dataset:
    """A bundled set, a file, another functional's energies, or the accurate on-top values."""
    entry = {"source": entry} if isinstance(entry, str) else entry
    if "functional" in entry:
        check(entry, {"functional": schema.TEXT, "zeta": schema.NUMBERS} | _GRID, "data", ("rs",))
        model = _find_model(entry["functional"], folder)
        rs, zeta = np.meshgrid(listed(entry["rs"]), listed(entry.get("zeta", 0)), indexing="ij")
        grid = Dataset(rs=rs, zeta=zeta, value=0.0, error=entry.get("error", 0), source=model.label)
        return grid.replace(value=correlation_energy(gas_of(model), grid.rs, grid.zeta))
    if entry.get("source") == ON_TOP:
        check(entry, {"source": schema.TEXT} | _GRID, "data", ("rs", "error"))
        credit = {ON_TOP: "g(0) from the formula of P. Gori-Giorgi and J. P. Perdew, Phys. Rev. B 64, 155102 (2001)."}
        grid = Dataset(rs=entry["rs"], value=0.0, error=entry["error"], quantity="on_top", source=ON_TOP, notes=credit)
        return grid.replace(value=accurate_on_top(grid.rs))
    check(entry, _SOURCE, "data", ("source",))
    data = find_data(entry["source"], entry.get("unit"), folder, columns=entry.get("columns", columns))
    low, high = entry.get("rs_between", (0, np.inf))
    if not len(data := data[(low <= data.rs) & (data.rs <= high)]):
        raise ValueError(f"[data]: {entry['source']} has no row with {low:g} ≤ rs ≤ {high:g}")
    return data.replace(error=entry["error"]) if "error" in entry else data


def _find_model(name: str, folder: Path) -> Model:
    model = storage.find(folder / name if not storage.is_published(name) and (folder / name).is_file() else name)
    return storage.hole(model) if isinstance(model, HoleEnergy) else model


def polarizations(data: Dataset) -> list[float]:
    """The distinct |ζ| of the data."""
    distinct: list[float] = []
    for zeta in np.unique(np.abs(data.zeta)).tolist():
        if not distinct or zeta - distinct[-1] > SAME_ZETA:
            distinct.append(zeta)
    return distinct


def _b1_terms(settings: dict[str, Any], data: Dataset) -> int | None:
    """As given; or, if no model is named, one for each polarization. None keeps the condition at rs = 75."""
    if settings.keys() & {"model", "neural", "b1_terms"}:
        return settings.get("b1_terms")
    count = len(polarizations(data))
    if count >= B1_TERMS:
        return B1_TERMS
    free = {spec.partition("[")[0].strip() for spec in listed(settings.get("free", "b1"))}
    needs_condition = (
        "b1" not in free or "transition" in free or settings.get("start", {}).keys() & {"b1", "transition"}
    )
    return None if count == 1 or needs_condition else count


def _network(base: Model, options: dict[str, Any], seed: int, rows: int) -> Model:
    """Its size is checked before any weight is drawn."""
    check(options, _NEURAL, "neural")
    width, depth = options.get("width", 8), options.get("depth", 2)
    if depth > MAX_DEPTH:
        raise ValueError(f"[neural]: depth must be at most {MAX_DEPTH}, not {depth}")
    check_size(rows, 3 * width + (width + 1) * ((depth - 1) * width + 1))
    options = options | ({"window": tuple(listed(options["window"]))} if "window" in options else {})
    return neural(base, key=jax.random.key(seed), **options)


def _parent(settings: dict[str, Any], folder: Path) -> Model:
    """The model as named, on the gas that is named."""
    model: Any = _find_model(settings.get("model", "dpi"), folder)
    if "gas" not in settings:
        return model
    if not hasattr(model, "with_gas"):
        raise ValueError(f"gas does not apply to {model.label}, which stands on none")
    return model.with_gas(_find_model(settings["gas"], folder))


def _start(model: Model, settings: dict[str, Any], data: Dataset) -> Model:
    """The model as the fit starts from it."""
    terms = _b1_terms(settings, data)
    if terms is not None:
        if not isinstance(model, AbstractDPI):
            raise ValueError(f"b1_terms applies to dpi and dpi_exact, not to {model.label}")
        model = model.with_free_b1(terms)
    start = settings.get("start", {})
    check(start, dict.fromkeys(model.parameters(), schema.ARRAY), "start")
    model = model.replace(**start)
    if "neural" in settings:
        if isinstance(model, LocalField):
            raise ValueError(f"[neural] applies to functionals, not to {model.label}")
        if is_semilocal(model):
            raise ValueError(
                f"[neural]: a network on {model.label} leaves the uniform gas alone, so data on the gas cannot fit it; "
                "use `ueg-jax train`, or put the network on a local functional"
            )
        model = _network(model, settings["neural"], settings.get("seed", 0), len(data))
    return model


def _check_nesting(settings: dict[str, Any]) -> None:
    level: list[Any] = [settings]
    for _ in range(_DEEPEST):
        nested = [x.values() if isinstance(x, dict) else x for x in level if isinstance(x, (dict, list))]
        level = list(itertools.chain.from_iterable(nested))
    if level:
        raise ValueError(_TOO_DEEP)


def parse_toml(content: bytes) -> dict[str, Any]:
    """TOML is UTF-8. Text in a legacy code page is tried as Western, which a path or a title can confirm."""
    text = _files.decode(content).replace("\r\n", "\n").replace("\r", "\n")
    legacy = _files.decode(content, "ascii") != _files.decode(content)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise NotARecipe(f"{error}{'; save the file as UTF-8' * legacy}") from None
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    _check_nesting(settings)
    if not settings:
        raise ValueError("the recipe is empty")
    if legacy and not str(settings.get("name")).isascii():
        raise ValueError(f"the name, perhaps {settings['name']!r}, is in a legacy code page; save the file as UTF-8")
    return settings


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A checked recipe, with its model and data loaded. `parent` is the model as named, before any change of form."""

    settings: dict[str, Any]
    parent: Model
    model: Model
    data: Dataset
    options: dict[str, Any]

    @classmethod
    def of(cls, settings: dict[str, Any], folder: Path = Path()) -> "Recipe":
        """From the keys of a recipe, with paths taken from `folder`.

        With no keys: DPI's b1(ζ) to the benchmark energies and Kukkonen and Chen's susceptibilities.
        """
        check(settings, _KEYS)
        with jax.enable_x64(True):
            parent = _parent(settings, folder)
            usual = default_sources(parent) if settings.keys() & {"model", "neural"} else MAIN_DATA
            sources = settings.get("data", usual)
            first, *rest = (_data(entry, folder, settings.get("columns")) for entry in listed(sources))
            data = sum(rest, first)
            model = _start(parent, settings, data)
        options: dict[str, Any] = {
            key: settings[key] for key in ("free", "error_floor", "ridge", "steps") if key in settings
        }
        check_size(len(data), Selection.of(model, options.get("free")).size)
        options["optimizer"] = named_optimizer(settings.get("optimizer", {}))
        return cls(settings, parent, model, data, options)

    @classmethod
    def read(cls, path: _files.PathLike, **overrides: Any) -> "Recipe":
        """From a TOML file, with some of its keys replaced."""
        content = _files.read_bytes(path, 10**7)
        try:
            return cls.of(parse_toml(content) | overrides, Path(path).parent)
        except ValueError as error:
            kind = NotARecipe if isinstance(error, NotARecipe) else ValueError
            raise kind(f"{path}: {error}") from None

    def fit(self, progress: Progress | None = None) -> driver.FitResult:
        """Run the fit. The model records the recipe."""
        stem = self.model.label if "neural" in self.settings else self.parent.label
        name = self.settings.get("name", f"{stem}_refit")
        result = driver.fit(self.model, self.data, name=name, progress=progress, **self.options)
        origin = record.of_parent(self.parent) | {"recipe": self.settings}
        model = result.model.named(name, **result.model.origin | origin)
        return dataclasses.replace(result, model=model, covariance=result.spread)  # type: ignore[arg-type]

    def cross_validate(self, progress: Callable[[int, int], None] | None = None) -> driver.CrossValidation:
        """Predict each distinct rs from the same fit without it."""
        return driver.cross_validate(self.model, self.data, progress=progress, **self.options)
