"""Functionals as Libxc and PySCF spell them: names, dashes, formulas with a comma, and the suffix "-d3bj"."""

import dataclasses
import functools
import math
import re
from typing import Any

from ueg_jax import catalogue
from ueg_jax._names import Unknown, unknown
from ueg_jax.functionals.base import Functional, Sum, as_functional
from ueg_jax.functionals.dispersion import D3BJ, DAMPING
from ueg_jax.functionals.hybrid import HF, LongRangeExact, ShortRangeExact, with_omega

# PySCF's own names for what Libxc has no name for, or another one.
_ALIASES = {
    "lda": "slater",
    "vwnrpa": "vwn_rpa",
    "b3lypg": "b3lyp",
    "pbe1pbe": "pbe0",
    "bhhlyp": "bhandhlyp",
    "svwn": "slater,vwn5",
    "spw92": "slater,pw92_mod",
    "opbe": "optx,pbe",
    "bpbe": "b88,pbe",
    "hflyp": "hf,lyp",
    "hfpw92": "hf,pw92_mod",
    "pbe50": ".5*hf+.5*pbe,pbe",
    "revpbe0": ".25*hf+.75*pbe_r,pbe",
    "tpss0": ".25*hf+.75*tpss,tpss",
    "b3p86v5": ".2*hf+.08*slater+.72*b88,.81*p86+.19*vwn5",
    "b5050lyp": ".5*hf+.08*slater+.42*b88,.81*lyp+.19*vwn5",
    "revb3lyp": "revb3lyp5",
    "revb3lyp5": ".2*hf+.13*slater+.67*b88,.84*lyp+.16*vwn5",
    "x3lyp5": ".218*hf+.073*slater+.542385*b88+.166615*pw91,.871*lyp+.129*vwn5",
}
_RANGED = ("sr_hf", "lr_hf", "rsh")
_WITHOUT_VV10 = {"b97m": "b97m_v", "wb97m": "wb97m_v", "wb97x": "wb97x_v"}  # before "-d3bj"

_LONGEST = 10_000  # characters
_MOST_TERMS = 1000

_NUMBER = r"(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?"
_TERM = re.compile(
    rf"(?P<signs>[+-]*)(?:(?P<before>{_NUMBER})\*)?(?P<name>\w+)(?:\((?P<arguments>[^()]*)\))?(?:\*(?P<after>{_NUMBER}))?"
    r"(?=[+-]|$)"
)


def _short(text: str) -> str:
    """As much of a user's text as a message repeats."""
    return text if len(text) <= 60 else f"{text[:57]}..."


@functools.cache
def _known(slot: str) -> dict[str, Any]:
    """Models by name, without underscores. Before a comma ("x") and after it ("c"), Libxc's short names win."""
    known = {name.replace("_", ""): model for name, model in catalogue.with_energy().items()}
    for entry in catalogue.entries():
        if entry.libxc:
            _, kind, short = re.split(r"_(xc|x|c)(?:_|$)", entry.libxc.name, maxsplit=1)
            known |= {entry.libxc.name.replace("_", ""): entry.model, str(entry.libxc.number): entry.model}
            if kind == slot and short:
                known[short.replace("_", "")] = entry.model
    return known


@functools.cache
def _dashed() -> re.Pattern[str]:
    """The names in which a dash is no minus sign."""
    theirs = [entry.libxc.name for entry in catalogue.entries() if entry.libxc]
    short = (re.sub(r".*?_(xc|x|c)_", "", name, count=1) for name in theirs)
    names = {*catalogue.with_energy(), *theirs, *short, *_RANGED}
    spellings = (name.replace("_", "[-_]") for name in sorted(names, key=len, reverse=True) if "_" in name)
    return re.compile(rf"(?<![\w.])(?:{'|'.join(spellings)})(?!\w)")


def _named(name: str, slot: str) -> Functional:
    key = name.removeprefix("xc_").replace("_", "")
    if name == "vwn3" and slot != "xc":
        key = "vwnrpa"
    if key in _known(slot):
        model = as_functional(_known(slot)[key])
        # PySCF reads vwn5 on either side of the comma.
        if slot == "x" and model.kind == "correlation" and name == model.name != "vwn5":
            raise Unknown(f"{name} contains correlation alone, so it belongs after the comma")
        return model
    if key in _ALIASES:
        return parse(_ALIASES[key])
    if name in ("vwn", "vwn3"):
        raise ValueError(
            f"{name!r} means different functionals in different programs; choose 'vwn5' (fitted to Monte Carlo data, "
            "Libxc's LDA_C_VWN) or 'vwn_rpa' (fitted to the RPA, Gaussian's VWN)"
        )
    theirs = [entry.libxc.name for entry in catalogue.entries() if entry.libxc and "_" in name]
    raise Unknown(unknown("functional", _short(name), [*catalogue.with_energy(), *_ALIASES, *theirs]))


def _numbers(term: re.Match[str], count: int) -> list[float]:
    """The numbers in a term's brackets, with ω first. As in PySCF, RSH(ω, α, β) may be written as RSH(α; β; ω)."""
    arguments = term["arguments"] or ""
    if ";" in arguments:
        *shares, omega = arguments.split(";")
        words = [omega, *shares]
    else:
        words = arguments.split(",")
    if len(words) != count or not all(re.fullmatch(f"[+-]?{_NUMBER}", word) for word in words):
        expected = "omega in brackets" if count == 1 else "(omega, alpha, beta) or (alpha; beta; omega) in brackets"
        raise ValueError(f"{term['name']} takes {expected}")
    numbers = list(map(float, words))
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"the numbers of {term['name']} must be finite")
    if numbers[0] < 0:
        raise ValueError(f"the omega of {term['name']} must be positive, not {_short(words[0])}")
    return numbers


def _term(term: re.Match[str], slot: str, omega: float | None) -> Functional:
    """The functional of one term. As in PySCF, the formula's `omega`, if any, replaces an ω of 0 in the term."""
    name = term["name"]

    def positive(own: float) -> Any:
        if own == 0 and omega is None:
            raise ValueError(f"the omega of {name} must be positive, not 0")
        return omega if own == 0 else own

    if name == "rsh":
        own, alpha, beta = _numbers(term, 3)
        model: Functional = alpha * HF
        if own != 0 or beta != 0:
            model += beta * ShortRangeExact(positive(own), name="sr_hf")
    elif name in ("sr_hf", "lr_hf"):
        (own,) = _numbers(term, 1) if term["arguments"] is not None or omega is None else [omega]
        model = (ShortRangeExact if name == "sr_hf" else LongRangeExact)(positive(own), name=name)
    elif term["arguments"] is not None:
        raise ValueError(f"only sr_hf, lr_hf and rsh take numbers in brackets, and {_short(name)} does not")
    else:
        model = _named(name, slot)
    weight = (-1) ** term["signs"].count("-") * float(term["before"] or 1) * float(term["after"] or 1)
    if not math.isfinite(weight):
        raise ValueError(f"the weight of {name} is not finite")
    return model if weight == 1 else weight * model


def _split(side: str, whole: str) -> list[re.Match[str]]:
    terms: list[re.Match[str]] = []
    while (start := terms[-1].end() if terms else 0) < len(side):
        if (term := _TERM.match(side, start)) is None:
            advice = "write a weight as a decimal number," if "/" in side else "write it"
            raise Unknown(
                f"cannot read the functional {_short(whole)!r} at {_short(side[start:])!r}; "
                f"{advice} as in '.2*hf + .8*b88, lyp'"
            )
        if terms and term["signs"] == "-" and term[0] == f"-{term['name']}" and term[0] in whole.lower():
            name = _short(terms[-1]["name"] + term[0])  # such as M06-HF
            raise Unknown(f"{unknown('functional', name, catalogue.with_energy())} (to subtract, put spaces around -)")
        terms.append(term)
    return terms


def _with_dispersion(name: str, suffix: str) -> Functional:
    if suffix not in ("d3bj", "d3(bj)", "d3bj2b"):
        raise Unknown(f"the only dispersion of this kind that ueg_jax has is -d3bj, not -{_short(suffix)}")
    if re.search(r"-d[34]", name):
        raise ValueError(f"{_short(name)} has a dispersion term already, so -{suffix} would add a second")
    if name in _WITHOUT_VV10:
        whole = _named(_WITHOUT_VV10[name], "xc")
        model = dataclasses.replace(whole, vv10=None, name=name)  # type: ignore[call-arg]
    else:
        model = parse(name)
    if model.name not in DAMPING or (model.name in _WITHOUT_VV10 and model.name != name):
        advice = "add ueg_jax.semilocal.D3BJ(s8, a1, a2) to it"
        raise Unknown(f"{_short(name)} has no published D3(BJ) damping here; {advice}")
    reference = "Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456 (2011)"
    return (model + D3BJ(*DAMPING[model.name]).named("d3bj", reference=reference)).named(f"{model.name}-d3bj")


def parse(text: str) -> Functional:
    """The functional of a name or a formula, in any letter case. Nothing in it is run.

    >>> parse("CAM-B3LYP").name, parse("hyb_gga_xc_pbeh").name, parse("B88, LYP").name
    ('cam_b3lyp', 'pbe0', 'b88+lyp')
    """
    plain = "".join(text.lower().replace("ω", "w").split())
    if len(plain) > _LONGEST:
        raise ValueError(f"the functional {_short(text)!r} is longer than the limit of {_LONGEST:,} characters")
    if suffixed := re.fullmatch(r"(.+?)-(d[34][\w()]*)", plain):
        return _with_dispersion(*suffixed.groups())
    formula = _dashed().sub(lambda name: name[0].replace("-", "_"), plain)
    sides = re.split(r",(?![^()]*+\))", formula, maxsplit=2)  # at the commas outside brackets
    slots = ["xc"] if len(sides) == 1 else ["x", "c"]
    terms = [(term, slot) for side, slot in zip(sides, slots, strict=False) for term in _split(side, text)]
    if len(sides) > 2 or not terms:
        advice = "write a name, or exchange and correlation with one comma"
        raise Unknown(f"cannot read the functional {_short(text)!r}; {advice}")
    if len(terms) > _MOST_TERMS:
        raise ValueError(f"the functional {_short(text)!r} has more than the limit of {_MOST_TERMS:,} terms")

    omegas = {
        _numbers(x, 3 if x["name"] == "rsh" else 1)[0] for x, _ in terms if x["arguments"] and x["name"] in _RANGED
    } - {0.0}
    omega = omegas.pop() if len(omegas) == 1 else None
    models = [_term(term, slot, omega) for term, slot in terms]
    model = Sum.of(*models) if len(models) > 1 else models[0]
    if len(sides) == 2 and model.kind == "correlation":  # so that no adapter adds the exchange that was left out
        model = 0.0 * _named("slater", "xc") + model
    elif omega is None and not re.search(r"[*(-]", formula):
        return model
    return (model if omega is None else with_omega(model, omega)).named(plain)  # as in PySCF, one ω serves every term
