"""The header row of a user's table: which column is which, and in what unit."""

import difflib
import functools
import re
from typing import NamedTuple

from ueg_jax.data import curves, spin
from ueg_jax.data.dataset import OF_WARM
from ueg_jax.tables.cells import parse_number
from ueg_jax.tables.units import PER_ELECTRON, find_unit, key, units_in

VALUES = ("e_c", "e_total", "chi", "on_top", "structure_factor", "pair_distribution", "g_plus", "g_minus", *OF_WARM)
ROLES = ("rs", "zeta", *VALUES, "error", "k", "r", "theta", "temperature")
ENERGIES = ("e_c", "e_total", *OF_WARM)

_SPELLINGS = {
    "rs": "rs rsubs seitzradius wignerseitzradius densityparameter",
    "zeta": "zeta ζ xi ξ polarization polarisation spinpolarization spinpolarisation pol",
    "e_c": "ec εc epsc epsilonc varepsilonc ecorr ecor εcorr correlation correlationenergy",
    "e_total": "etotal etot εtot εtotal epstot total totalenergy",
    "chi": "chi χ chichi0 χχ0 chis χs χsχ0 chischi0 susceptibility spinsusceptibility",
    "on_top": "ontop g0",
    "structure_factor": "structurefactor sk",
    "pair_distribution": "pairdistribution gr",
    "g_plus": "gplus g+",
    "g_minus": "gminus",
    "k": "k wavevector",
    "error": "error errors err errorbar sigma σ uncertainty unc std stderr stddev sd se standarderror de δe δ ±",
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
ERROR_AFFIXES = ("error", "err", "sigma", "σ", "δ", "delta", "d", "unc", "uncertainty", "std")
_CURVE_ERROR = re.compile("(?:{0})[gs]|[gs](?:{0})".format("|".join(ERROR_AFFIXES)))
_UP, _DOWN = ("nup", "n↑", "nalpha", "up"), ("ndown", "ndn", "n↓", "nbeta", "down")
_OTHER_UNITS = re.compile(r"kcal|kj|\bcm|^[jk]$|å|ang|^[np]m$|\d|%", re.IGNORECASE)


class Column(NamedTuple):
    """A parsed title. `role` is None if it is not understood, `unit` is as written or empty, and `zeta` is its own."""

    title: str
    role: str | None
    unit: str = ""
    negated: bool = False
    zeta: float | None = None


def _role(name: str) -> str | None:
    word = key(name)
    if role := _ROLES.get(word) or curves.curve_of(name):
        return role
    for affix in ERROR_AFFIXES:
        rests = {word.removeprefix(affix), word.removesuffix(affix)} - {word}
        if any(_ROLES.get(rest) in VALUES or curves.curve_of(rest) for rest in rests):
            return "error"
    return "up" if word in _UP else "down" if word in _DOWN else None


def _role_and_unit(text: str) -> tuple[str | None, str]:
    if role := _role(text):
        return role, ""
    bracketed = re.fullmatch(r"(.*?)[\s_]*[(\[]([^(\[]*)[)\]]", text)
    inside = bracketed[2].strip(" ,;").removeprefix("in ") if bracketed else ""
    if bracketed and (role := _role(bracketed[1])):
        return role, inside
    ending = ""
    for gap in re.finditer(r"([\s_]in)?[\s_/,\-]+", text):
        name, unit = text[: gap.start()], text[gap.end() :]
        if find_unit(unit) or key(unit) in ("bohr", "a0"):
            if role := _role(name):
                return role, unit
            ending = unit
    if find_unit(inside) or _OTHER_UNITS.search(inside):
        return None, inside
    return None, ending or next(iter(units_in(text)), "")


@functools.lru_cache(maxsize=1024)
def parse_column(title: str) -> Column:
    """Read one title, such as `r_s`, `E_c [mRy]`, `-ec/mHa`, `error in eV` or `e_c (ζ = 1)`."""
    if len(title) > 100:
        return Column(title, None)
    text = PER_ELECTRON.sub("", title.strip())
    zetas, rest = spin.take_polarizations(text) if _role(text) is None else (set(), text)
    zeta = zetas.pop() if len(zetas) == 1 and spin.SOME not in zetas else None
    if zeta is not None:
        text = re.sub(r"[(\[][\s,;]*[)\]]", "", rest).strip(" _,;:^")
    role, unit = _role_and_unit(text.lstrip("-−"))
    if zeta is not None and role not in (*VALUES, "error"):
        role = None
    elif re.fullmatch(r"\W*r_?s\W*[/\\]\W*(zeta|ζ)\W*", text, re.IGNORECASE):  # the corner of a wide table
        role = "rs"
    return Column(title, role, unit, text.startswith(("-", "−")) and parse_number(text) is None, zeta)


def _argument(column: Column) -> Column | None:
    """The column read as r or k, if its title allows, though it would mean neither in a table of energies."""
    if scale := curves.scale_of(column.title):
        return Column(column.title, scale.role)
    match = re.fullmatch(
        r"\W*(r|distance|q)\W*?(?:[\s_]*[(\[](.*)[)\]]|[\s_/]+(bohr|a_?0))?", column.title, re.IGNORECASE
    )
    return Column(column.title, "k" if match[1] in "qQ" else "r", match[2] or match[3] or "") if match else None


def with_curves(columns: list[Column]) -> list[Column]:
    """The columns of a table that may contain a curve: r beside g, and q beside S or G, have a meaning there."""
    arguments = [_argument(column) if column.role is None else None for column in columns]
    offered = {column.role for column in (*columns, *arguments) if column}
    if not offered & set(VALUES):
        bare = {"g": "pair_distribution", "s": "structure_factor"}
        bare = {title: role for title, role in bare.items() if curves.ARGUMENT[role] in offered}
        columns = [x if x.role else x._replace(role=bare.get(x.title.strip(" $").lower())) for x in columns]
    roles = {column.role for column in columns}
    if not (wanted := {curves.ARGUMENT[role] for role in curves.ARGUMENT if role in roles}):
        return columns
    wanted -= roles
    columns = [new if new and new.role in wanted else old for old, new in zip(columns, arguments, strict=True)]
    return [x._replace(role="error") if not x.role and _CURVE_ERROR.fullmatch(key(x.title)) else x for x in columns]


def resembles(title: str) -> str | None:
    """The role that a title may have been meant for."""
    name = key(re.split(r"[(\[]", title)[0])
    near = difflib.get_close_matches(name, [word for word in _ROLES if len(word) > 3], n=1, cutoff=0.75)
    return _ROLES[near[0]] if near else None


def is_bohr(unit: str) -> bool:
    """Whether a unit of length, or its inverse, is absent or atomic."""
    return key(unit).replace("^", "").strip("1") in ("", "bohr", "a0", "ab", "au", "dimensionless")


def join_words(words: list[str]) -> list[str]:
    """The titles of a header that was split at spaces: units, and names of several words, are put together again."""
    titles: list[str] = []
    while words:
        length = 1
        for count in range(2, min(len(words), 5) + 1):
            column = parse_column(" ".join(words[:count]))
            # "e_c error" and "e_c ferro" are two columns each, though they would also name one
            is_two = column.role == "error" and any(parse_column(word).role in VALUES for word in words[:count])
            if (column.role or curves.scale_of(column.title)) and not is_two and column.zeta is None:
                length = count
        while length < len(words) and (words[length][:1] in ("(", "[") or _is_open(" ".join(words[:length]))):
            length += 1
        titles.append(" ".join(words[:length]))
        words = words[length:]
    return titles


def _is_open(text: str) -> bool:
    return text.count("(") + text.count("[") > text.count(")") + text.count("]")


def sure_unit(column: Column) -> str:
    """A column's unit, unless its brackets contain something else, as in `e_c (DMC)`."""
    return column.unit if find_unit(column.unit) or _OTHER_UNITS.search(column.unit) else ""
