"""The formula of a fitted model in words, and what each of its parameters does there."""

import inspect
import re
from typing import Any

from ueg_jax.functionals.base import Scaled, Sum, is_local
from ueg_jax.functionals.local.chachiyo import Chachiyo
from ueg_jax.functionals.local.dpi import AbstractDPI
from ueg_jax.functionals.local.dpi_qmc import DPIQMC
from ueg_jax.functionals.local.pw92 import PW92
from ueg_jax.functionals.local.pz81 import PZ81
from ueg_jax.functionals.local.vwn import VWN
from ueg_jax.functionals.neural import Layers, Neural
from ueg_jax.holes.pade import Pade
from ueg_jax.model import submodels

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_DPI = (
    "e_c is Eq. 7 of Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010). It tends to (a0 + a1 rs) ln rs + b0 + "
    "b1 rs at high density, and makes the total energy f0/rs + f1/rs^(3/2) + f2/rs² at low density."
)
_SINGLE_NUMBERS = {"b1": "multiplies rs as rs → 0, at ζ = 0", "transition": "the rs at which all ζ have one energy"}
_SINGLE_NUMBERS |= {"beta1": "multiplies z", "beta2": "multiplies z²"}
_SINGLE_NUMBERS |= {"c0": "multiplies β3", "c1": "multiplies h in β3"}
_TAIL = {"f0": "1/rs", "f1": "1/rs^(3/2)", "f2": "1/rs²"}
_ENDS = ("at ζ = 0", "at ζ = 1", "in the curvature at ζ = 0")
_FACTORS: dict[type, dict[str, str]] = {
    PW92: {
        "a": "the logarithm",
        "alpha1": "rs",
        "beta1": "√rs",
        "beta2": "rs",
        "beta3": "rs^(3/2)",
        "beta4": "rs^(p+1)",
    },
    PZ81: {"gamma": "the fraction", "beta1": "√rs", "beta2": "rs", "a": "ln rs", "b": "1", "c": "rs ln rs", "d": "rs"},
    VWN: {"a": "the whole", "b": "x in X", "c": "1 in X"},
    Chachiyo: {"a": "the logarithm", "b": "1/rs + 1/rs²"},
    DPIQMC: {"b1": "rs as rs → 0"},
}


def _power(k: int, function: str = "") -> str:
    """Term k of a series in ζ², or in a function of its powers."""
    return f"{function}ζ{str(2 * k).translate(_SUPERSCRIPTS)}" if k else "1"


def b1_formula(model: AbstractDPI) -> str:
    if model.transition is not None:
        return f"b1 is b1(0); for other ζ, b1(ζ) makes the total energy at rs = {model.transition:.4g} that of ζ = 0"
    return "b1(ζ) = " + " + ".join(["b1[0]", *(f"b1[{k}] {_power(k, 'arcsin ')}" for k in range(1, len(model.b1)))])


def describe(model: Any) -> list[str]:
    """Paragraphs that describe a model's formula. A form that is not DPI is described by its own docstring."""
    if isinstance(model, AbstractDPI):
        return [_DPI, f"{b1_formula(model)}."]
    if isinstance(model, Sum):
        return [f"terms.{i}, {term.label}: {' '.join(describe(term))}" for i, term in enumerate(model.terms)]
    prose = inspect.cleandoc(type(model).__doc__ or "").partition(">>>")[0]
    paragraphs = [" ".join(paragraph.split()) for paragraph in prose.split("\n\n") if paragraph.strip()]
    if not is_local(model):
        paragraphs = ["The gradient terms vanish in the uniform gas."]
    for key, part in submodels(model).items():
        if part.adjustable and not isinstance(part, Layers):
            paragraphs.append(f"Its {key} is {part.label}: {' '.join(describe(part))}")
    return paragraphs or [f"The form is the method `formula` of {type(model).__name__}."]


def role(model: Any, name: str) -> str:
    """What a parameter such as `b1[2]` or `terms.1.f0` multiplies. Empty where the formula has to speak for itself."""
    for path, part in submodels(model).items():
        if name.startswith(f"{path}."):
            return role(part, name.removeprefix(f"{path}."))
    if isinstance(model, (Neural, Layers)):
        return f"{name.partition('.')[0]} of the network"
    if isinstance(model, Scaled):
        return f"multiplies {model.form.label}"
    if not is_local(model):
        return "in the gradient terms"
    key, _, subscript = name.partition("[")
    index = [int(i) for i in re.findall(r"\d+", subscript)]
    if isinstance(model, (AbstractDPI, DPIQMC)) and key in _TAIL:
        return f"multiplies {_TAIL[key]} as rs → ∞"
    if isinstance(model, (AbstractDPI, Pade)) and index:
        return f"multiplies {_power(index[0], 'arcsin ' if key in ('a1', 'b1') else '')} in {key}(ζ)"
    if isinstance(model, (AbstractDPI, Pade)):
        return _SINGLE_NUMBERS.get(key, "")
    if isinstance(model, DPIQMC) and key == "correction":
        return f"multiplies {('1', 'y', 'y²')[index[1]]} in P, {_ENDS[index[0]]}"
    if factor := _FACTORS.get(type(model), {}).get(key):
        return f"multiplies {factor}, {_ENDS[index[0]]}"
    return ""
