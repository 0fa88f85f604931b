"""What all recipes share: the TOML file, and the keys that name the model and the optimizer."""

import abc
import inspect
import itertools
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import optax

from ueg_jax import _files, storage
from ueg_jax._names import unknown
from ueg_jax._warnings import warn
from ueg_jax.fitting import schema
from ueg_jax.fitting.lbfgs import LBFGS
from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.schema import check, listed
from ueg_jax.functionals.base import HoleEnergy
from ueg_jax.functionals.neural import neural
from ueg_jax.model import Model, submodels

KEYS = {
    "model": schema.TEXT,
    "gas": schema.TEXT,
    "neural": schema.TABLE,
    "seed": schema.SEED,
    "name": schema.TEXT,
    "free": schema.TEXTS,
    "ridge": schema.SIZE,
    "steps": schema.COUNT,
    "columns": schema.TABLE,
    "optimizer": schema.Rule("a name or a table", lambda x: schema.TEXT.accepts(x) or schema.TABLE.accepts(x)),
}
WITHOUT_SETTINGS = {"lbfgs": LBFGS, "levenberg_marquardt": LEVENBERG_MARQUARDT}
_OPTAX = (
    *("adabelief", "adadelta", "adagrad", "adam", "adamax", "adamaxw", "adamw", "adan", "amsgrad", "lamb", "lars"),
    *("lion", "nadam", "nadamw", "novograd", "radam", "rmsprop", "rprop", "sgd", "yogi"),
)
_MOST_LAYERS = 100
_DEEPEST = 20
_TOO_DEEP = f"its lists or tables are nested more than {_DEEPEST} deep"


class NotARecipe(ValueError):
    """The file is not TOML."""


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


class RecipeFile(abc.ABC):
    """A checked recipe, with its model and data loaded."""

    @classmethod
    @abc.abstractmethod
    def of(cls, keys: dict[str, Any], folder: Path, /) -> Self:
        """Load a recipe from its keys, with paths taken from `folder`."""

    @classmethod
    def read(cls, path: _files.PathLike, **overrides: Any) -> Self:
        """Load a recipe from a TOML file, with some of its keys replaced."""
        content = _files.read_bytes(path, 10**7)
        try:
            return cls.of(parse_toml(content) | overrides, Path(path).parent)
        except ValueError as error:
            raise (NotARecipe if isinstance(error, NotARecipe) else ValueError)(f"{path}: {error}") from None


def find_model(name: str, folder: Path) -> Any:
    """Find a model by its name, or by its path from the recipe's folder. A hole stays a hole."""
    model = storage.find(folder / name if not storage.is_published(name) and os.path.isfile(folder / name) else name)
    return storage.hole(model) if isinstance(model, HoleEnergy) else model


def on_named_gas(model: Any, keys: dict[str, Any], folder: Path) -> Any:
    """The model on the `gas`, if the recipe has one."""
    if "gas" not in keys:
        return model
    gas = find_model(keys["gas"], folder)
    if model.kind == "exchange":
        warn(f"gas has no effect on {model.label}, which contains exchange alone")
        return model
    if not submodels(model):
        raise ValueError(f"gas does not apply to {model.label}, which stands on none")
    return model.with_gas(gas)


def with_network(base: Model, keys: dict[str, Any], check_size: Callable[[int], None]) -> Any:
    """The `neural` of a recipe on `base`. `check_size` gets its number of parameters before any weight is drawn."""
    options = dict(keys["neural"])
    check(options, {"width": schema.COUNT, "depth": schema.COUNT, "window": schema.NUMBERS}, "neural")
    if options.get("depth", 1) > _MOST_LAYERS:
        raise ValueError(f"[neural]: depth must be at most {_MOST_LAYERS}, not {options['depth']}")
    if "window" in options:
        options["window"] = tuple(listed(options["window"]))

    def network() -> Any:
        return neural(base, key=jax.random.key(keys.get("seed", 0)), **options)

    shapes = jax.eval_shape(network)
    check_size(sum(np.size(leaf) for key, leaf in shapes.parameters().items() if "base." not in key))
    return network()


def named_optimizer(entry: str | dict[str, Any] | None) -> Any:
    """The optimizer of a name, or of a table of `name` and settings. No entry gives None."""
    if entry is None:
        return None
    options = {"name": entry} if isinstance(entry, str) else dict(entry)
    name = options.pop("name", "lbfgs")
    if name not in (*WITHOUT_SETTINGS, *_OPTAX):
        raise ValueError(unknown("optimizer", str(name), (*WITHOUT_SETTINGS, *_OPTAX)))
    if name in WITHOUT_SETTINGS:
        check(options, {"name": schema.TEXT}, "optimizer")
        return WITHOUT_SETTINGS[name]
    make = getattr(optax, name)
    numeric = [key for key in inspect.signature(make).parameters if not key.endswith(("dtype", "mask", "mode"))]
    check(options, dict.fromkeys(numeric, schema.SETTING) | {"learning_rate": schema.SIZE}, "optimizer")
    return make(**{"learning_rate": 1e-2} | options)
