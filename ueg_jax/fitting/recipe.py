"""A fit written down in TOML."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ueg_jax._devices import Device
from ueg_jax.data import Dataset
from ueg_jax.data.dataset import SAME_ZETA
from ueg_jax.fitting import driver, reading, record, resampling, schema
from ueg_jax.fitting.constraints import checked_bounds, checked_prior
from ueg_jax.fitting.gas_source import check_size
from ueg_jax.fitting.minimize import Progress
from ueg_jax.fitting.result import FitResult
from ueg_jax.fitting.robust import check_loss
from ueg_jax.fitting.schema import check, listed
from ueg_jax.fitting.scores import default_sources
from ueg_jax.fitting.selection import Selection
from ueg_jax.fitting.sources import (
    CORRELATIONS,
    SPAN,
    check_nothing_is_replaced,
    data_of,
    with_covariance,
    with_offsets,
)
from ueg_jax.fitting.sources import ON_TOP as ON_TOP
from ueg_jax.fitting.trust import RANGED, TrustedRange
from ueg_jax.functionals.local.dpi import AbstractDPI
from ueg_jax.functionals.neural import networks_off_the_gas
from ueg_jax.model import Model
from ueg_jax.numerics.series import total
from ueg_jax.response import LocalField

B1_TERMS = 5
MAIN_DATA = ["benchmark", "kukkonen_chen_2021"]

_KEYS = {
    **reading.KEYS,
    **CORRELATIONS,
    "data": schema.SOURCES,
    "error_floor": schema.SIZE,
    "b1_terms": schema.COUNT,
    "cross_validate": schema.FLAG,
    "bootstrap": schema.Rule(
        "a whole number from 2 to a million", lambda x: schema.COUNT.accepts(x) and 2 <= x <= resampling.MAX_SAMPLES
    ),
    "start": schema.TABLE,
    "trusted": schema.TABLE,
    "bounds": schema.TABLE,
    "priors": schema.Rule('"parent" or a table', lambda x: x == "parent" or schema.TABLE.accepts(x)),
    "loss": schema.TEXT,
    "loss_scale": schema.SIZE,
    "scale_errors": schema.FLAG,
    "profile": schema.TEXTS,
}
_OPTIONS = ("free", "error_floor", "ridge", "steps", "priors", "loss", "loss_scale", "scale_errors")
_SPAN = schema.Rule("[low, high] with 0 ≤ low ≤ high", lambda x: SPAN.accepts(x) and 0 <= x[0] <= x[1])


def polarizations(data: Dataset) -> list[float]:
    """The distinct |ζ| of the data."""
    distinct: list[float] = []
    for zeta in np.unique(np.abs(data.zeta)).tolist():
        if not distinct or zeta - distinct[-1] > SAME_ZETA:
            distinct.append(zeta)
    return distinct


def _by_path(table: dict[str, Any]) -> dict[str, Any]:
    """A table by the paths of parameters. TOML reads a key such as gas.b1 as a table within the table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= {f"{key}.{path}": x for path, x in _by_path(value).items()} if isinstance(value, dict) else {key: value}
    return flat


def _check_trusted(table: dict[str, Any]) -> None:
    spans = dict.fromkeys(TrustedRange._fields, _SPAN)
    check(table, spans | dict.fromkeys(RANGED, schema.TABLE), "trusted")
    for quantity in table.keys() - spans.keys():
        check(table[quantity], spans, f"trusted.{quantity}")


def _options(settings: dict[str, Any], model: Model, data: Dataset) -> dict[str, Any]:
    """The arguments of `fit`, checked here so that a message can name the recipe's file."""
    options = {key: x for key, x in settings.items() if key in _OPTIONS}
    options |= {key: _by_path(settings[key]) for key in ("bounds", "priors") if isinstance(settings.get(key), dict)}
    free = Selection.of(model, options.get("free"))
    check_size(len(data), free.size)
    check_loss(options.get("loss", "linear"), options.get("loss_scale", 1.0))
    checked_bounds(model, free, options.get("bounds"))
    checked_prior(model, free, options.get("priors"))
    for name in listed(settings.get("profile", [])):
        if Selection.of(model, name).without(free).size:
            raise ValueError(f"profile: {name} is not a free parameter of this fit; add it to `free`")
    optimizer = reading.named_optimizer(settings.get("optimizer"))
    name = next((name for name, named in reading.WITHOUT_SETTINGS.items() if named is optimizer), None)
    return options | {"optimizer": name or optimizer}  # a name survives copying and pickling


def _b1_terms(settings: dict[str, Any], data: Dataset) -> int | None:
    """The number of free terms in b1, by default one for each polarization. None keeps the condition at rs = 75."""
    if settings.keys() & {"model", "neural", "b1_terms"}:
        return settings.get("b1_terms")
    count = len(polarizations(data))
    if count >= B1_TERMS:
        return B1_TERMS
    free = {spec.partition("[")[0].strip() for spec in listed(settings.get("free", "b1"))}
    started = settings.get("start", {}).keys()
    needs_condition = "b1" not in free or "transition" in free or started & {"b1", "transition"}
    return None if count == 1 or needs_condition else count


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
        model = reading.with_network(model, settings, functools.partial(check_size, len(data)))
        if vanishing := networks_off_the_gas(model):
            raise ValueError(
                f"[neural]: a network on {vanishing[0].base.label} leaves the uniform gas alone, so data on the gas "
                "cannot fit it; use `ueg-jax train`, or put the network on a local functional"
            )
    return model


@dataclasses.dataclass(frozen=True)
class Recipe(reading.RecipeFile):
    """A checked recipe, with its model and data loaded. `parent` is the model as named, before any change of form.

    >>> Recipe.of({"model": "chachiyo", "name": "mine"}).fit().model.name
    'mine'
    """

    settings: dict[str, Any]
    parent: Model
    model: Model
    data: Dataset
    options: dict[str, Any]

    @classmethod
    def of(cls, settings: dict[str, Any], folder: Path = Path()) -> "Recipe":
        """Load a recipe from its keys, with paths taken from `folder`.

        With no keys: DPI's b1(ζ) to the benchmark energies and Kukkonen and Chen's susceptibilities.
        """
        check(settings, _KEYS)
        _check_trusted(settings.get("trusted", {}))
        with jax.enable_x64(True):
            parent = reading.on_named_gas(reading.find_model(settings.get("model", "dpi"), folder), settings, folder)
            usual = default_sources(parent) if settings.keys() & {"model", "neural"} else MAIN_DATA
            sources = settings.get("data", usual)
            data = total(data_of(entry, folder, settings.get("columns")) for entry in listed(sources))
            check_nothing_is_replaced(settings, listed(sources))
            data = with_offsets(with_covariance(data, settings, folder), settings)
            model = _start(parent, settings, data)
        return cls(settings, parent, model, data, _options(settings, model, data))

    def fit(self, progress: Progress | None = None, device: Device | None = None) -> FitResult:
        """Run the fit. The model records the recipe."""
        stem = self.model.label if "neural" in self.settings else self.parent.label
        name = self.settings.get("name", f"{stem}_refit")
        result = driver.fit(self.model, self.data, name=name, progress=progress, device=device, **self.options)
        recorded = json.loads(json.dumps(self.settings), parse_constant=lambda _: None)  # for an infinite bound
        origin = record.of_parent(self.parent) | {"recipe": recorded}
        origin |= {"trusted": self.settings["trusted"]} if "trusted" in self.settings else {}
        model = result.model.named(name, **result.model.origin | origin)
        return dataclasses.replace(result, model=model, covariance=result.spread)  # type: ignore[arg-type]

    def cross_validate(
        self, progress: Callable[[int, int], None] | None = None, device: Device | None = None
    ) -> driver.CrossValidation:
        """Predict each distinct rs from the same fit without it."""
        return driver.cross_validate(self.model, self.data, progress=progress, device=device, **self.options)

    def profiles(self, result: FitResult) -> dict[str, tuple[float, float]]:
        """The profile interval of each parameter that the key `profile` names."""
        if "profile" not in self.settings:
            return {}
        names = Selection.of(self.model, self.settings["profile"]).names(self.model)
        return {name: result.profile(name) for name in names}

    def bootstrap(self, samples: int, device: Device | None = None) -> resampling.Bootstrap:
        """Repeat the fit on so many resampled data sets. The bootstrap has an optimizer of its own."""
        options = {key: x for key, x in self.options.items() if key not in ("optimizer", "scale_errors")}
        return resampling.bootstrap(self.model, self.data, samples=samples, device=device, **options)
