"""The header row of a user's table: which column is which, and in what unit."""

import difflib
import re
import unicodedata
from typing import NamedTuple

from ueg_jax._names import unknown

VALUES = ("e_c", "e_total", "chi", "on_top", "structure_factor")
ROLES = ("rs", "zeta", *VALUES, "error", "k")
ENERGIES = ("e_c", "e_total")

_SPELLINGS = {
    "rs": "rs rsubs seitzradius wignerseitzradius densityparameter",
    "zeta": "zeta ζ xi ξ polarization polarisation spinpolarization spinpolarisation pol",
    "e_c": "ec εc epsc epsilonc varepsilonc ecorr ecor εcorr correlation correlationenergy",
    "e_total": "etotal etot εtot εtotal epstot total totalenergy",
    "chi": "chi χ chichi0 χχ0 chis χs χsχ0 chischi0 susceptibility spinsusceptibility",
    "on_top": "ontop g0",
    "structure_factor": "structurefactor sk",
    "k": "k wavevector",
    "error": "error errors err errorbar sigma σ uncertainty unc std stderr stddev sd se standarderror de δe δ ±",
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_ERROR_AFFIXES = ("error", "err", "sigma", "σ", "δ", "delta", "d", "unc", "uncertainty", "std")

_UNIT_SPELLINGS = {
    "Ha": "ha h eh hartree hartrees au",
    "mHa": "mha mh meh mhartree millihartree millihartrees",
    "Ry": "ry ryd rydberg rydbergs",
    "mRy": "mry mryd millirydberg millirydbergs",
    "eV": "ev electronvolt electronvolts",
    "meV": "mev",
}
_UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}
_PER_ELECTRON = re.compile(r"\s*(/|\bper\b)\s*(electron|particle|elec|el|e|n)\b\.?", re.IGNORECASE)


class Column(NamedTuple):
    """`role` is None for a column that is not understood. `unit` is as written, or empty."""

    title: str
    role: str | None
    unit: str = ""
    negated: bool = False


def _key(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower().replace("+/-", "±")
    return re.sub(r"[\s_\-./${}\\()\[\]'\"*]", "", re.sub(r"\\(mathrm|rm|text)", "", text))


def find_unit(text: str) -> str | None:
    """The usual symbol of an energy unit, or None."""
    return _UNITS.get(_key(_PER_ELECTRON.sub("", text)))


def unit_symbol(text: str) -> str:
    """The usual symbol of an energy unit."""
    if (symbol := find_unit(text)) is None:
        raise ValueError(unknown("energy unit", text, _UNIT_SPELLINGS))
    return symbol


def _role(name: str) -> str | None:
    key = _key(name)
    if key in _ROLES:
        return _ROLES[key]
    for affix in _ERROR_AFFIXES:
        if any(_ROLES.get(rest) in VALUES for rest in (key.removeprefix(affix), key.removesuffix(affix))):
            return "error"
    return None


def parse_column(title: str) -> Column:
    """Read one title, such as `r_s`, `E_c [mRy]`, `-ec/mHa` or `error in eV`."""
    if len(title) > 100:
        return Column(title, None)
    text = _PER_ELECTRON.sub("", title.strip())
    negated = text.startswith(("-", "−"))
    text = text.lstrip("-−")
    if role := _role(text):
        return Column(title, role, "", negated)
    if (bracketed := re.fullmatch(r"(.+?)[\s_]*[(\[]([^(\[]*)[)\]]", text)) and (role := _role(bracketed[1])):
        return Column(title, role, bracketed[2].strip().removeprefix("in "), negated)
    for gap in re.finditer(r"([\s_]in)?[\s_/,\-]+", text):
        name, unit = text[: gap.start()], text[gap.end() :]
        if (role := _role(name)) and (find_unit(unit) or _key(unit) in ("bohr", "a0")):
            return Column(title, role, unit, negated)
    return Column(title, None)


def resembles(title: str) -> str | None:
    """The role that a title may have been meant for."""
    name = _key(re.split(r"[(\[]", title)[0])
    near = difflib.get_close_matches(name, [key for key in _ROLES if len(key) > 3], n=1, cutoff=0.75)
    return _ROLES[near[0]] if near else None


def is_bohr(unit: str) -> bool:
    """Whether a unit of length, or its inverse, is absent or atomic."""
    return _key(unit).replace("^", "").strip("1") in ("", "bohr", "a0", "ab", "au", "dimensionless")


def join_words(words: list[str]) -> list[str]:
    """The titles of a header that was split at spaces: units, and names of several words, are put together again."""
    titles: list[str] = []
    while words:
        length = 2 if len(words) > 1 and words[1][0] in "([" else 1
        for count in range(2, min(len(words), 5) + 1):
            role = parse_column(" ".join(words[:count])).role
            # "e_c error" is two columns, though it would also name one
            if role and not (role == "error" and any(parse_column(word).role in VALUES for word in words[:count])):
                length = count
        titles.append(" ".join(words[:length]))
        words = words[length:]
    return titles
