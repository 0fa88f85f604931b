"""The optimizers that a recipe can name."""

import inspect
from typing import Any

import optax

from ueg_jax._names import unknown
from ueg_jax.fitting import schema

_NAMES = (
    *("adabelief", "adadelta", "adagrad", "adam", "adamax", "adamaxw", "adamw", "adan", "amsgrad", "lamb", "lars"),
    *("lion", "nadam", "nadamw", "novograd", "radam", "rmsprop", "rprop", "sgd", "yogi"),
)


def named_optimizer(entry: str | dict[str, Any]) -> optax.GradientTransformation | None:
    """From a name, or a table of `name` and settings. None stands for the default, L-BFGS."""
    options = {"name": entry} if isinstance(entry, str) else dict(entry)
    name = options.pop("name", "lbfgs")
    if name == "lbfgs":
        schema.check(options, {"name": schema.TEXT}, "optimizer")
        return None
    if name not in _NAMES:
        raise ValueError(unknown("optimizer", str(name), ("lbfgs", *_NAMES)))
    make = getattr(optax, name)
    numeric = [key for key in inspect.signature(make).parameters if not key.endswith(("dtype", "mask", "mode"))]
    schema.check(options, dict.fromkeys(numeric, schema.SETTING) | {"learning_rate": schema.SIZE}, "optimizer")
    return make(**{"learning_rate": 1e-2} | options)
