"""The second line of an XYZ frame: keys with values, a charge and a multiplicity, or a title."""

import re
from typing import NamedTuple

from ueg_jax.molecules.draft import BOHR, Doubt, Draft, OutOfScope, whole
from ueg_jax.tables.page import TableError

LONGEST = 100_000  # characters

_LENGTHS = dict.fromkeys(["angstrom", "angstroms", "ångström", "ang", "a", "å"], 1.0)
_LENGTHS |= dict.fromkeys(["bohr", "bohrs", "au", "a.u.", "a0"], BOHR)

# Keys are in lower case, without underscores.
_ROLES = {
    "name": "name|id",
    "charge": "(total|tot|net|formal|molecular|mol)?(charge|chrg|chg)",
    "unpaired": "(n|num)?unpaired(electrons)?|spin|uhf",
    "multiplicity": "(spin|molecular)?(multiplicity|multip?|mult?)",
    "unit": "units?",
    "properties": "properties",
    "pbc": "pbc",
    "lattice": "lattice",
}
_LIKE_A_CHARGE = re.compile(r"ch(a?r?g|r)|crg|^(q|c|qtot|totalq|netq|ion|ne)$|n(um)?elec|electrons")
_LIKE_A_SPIN = re.compile(r"spin|mul(?!l|tipol)|unpair|mag(mom|net)|nopen|n(alpha|beta)|^(m|s|ms|sz|2s|1|state|term)$")
_SURROUNDINGS = re.compile(r"(multipole|electric|external|ext|magnetic|e|b|dipole)?field\w*|(point|external)charges")

_PAIR = re.compile(r"""\b(\w++)\s*+[=:]\s*+("[^"]*+"|“[^“”]*+”|'[^']*+'|\{[^{}]*+\}|\[[^][]*+\]|[^\s,;]++)""")
_WITHOUT_EQUALS = re.compile(r"\b([a-z_]++)\s++([-+−]?\d{1,2}[-+]?)(?![^\s,;)])", re.IGNORECASE)
_CHARGE_AND_MULTIPLICITY = re.compile(r"([-+−]?\d)[\s,;]++(\d{1,2})(?:[\s,;]++(.*))?")
_TWO_WHOLE_NUMBERS = re.compile(
    r"[-+−]?\d{1,2}(\.0*+(e[-+]?0+)?)?[\s,;]++\+?[1-9]\d?(\.0*+(e[-+]?0+)?)?(?![^\s,;])", re.IGNORECASE
)


class Layout(NamedTuple):
    """How to read the atoms' lines."""

    unit: float  # in ångström
    properties: str | None  # extended XYZ's list of the columns
    has_keys: bool


def _role(key: str) -> str | None:
    plain = key.lower().replace("_", "")
    return next((role for role, spellings in _ROLES.items() if re.fullmatch(spellings, plain)), None)


def _pairs_and_title(comment: str) -> tuple[list[tuple[str, str]], str]:
    comment = re.sub(r"""["'](\w+)["']\s*:""", r"\1:", comment)  # as in JSON
    pairs = [(key, value.strip("\"'“”")) for key, value in _PAIR.findall(comment)]

    def taken(match: re.Match[str]) -> str:
        if _role(match[1]) not in ("charge", "unpaired", "multiplicity"):
            return match[0]
        pairs.append((match[1], match[2]))
        return ""

    return pairs, _WITHOUT_EQUALS.sub(taken, _PAIR.sub("", comment)).strip(" \t,;#")


def _note(draft: Draft, key: str, value: str) -> None:
    """Record in the draft what a key says about the charge or the spin."""
    role, plain, source = _role(key), key.lower().replace("_", ""), f"{key.lower()}={value[:40]}"
    if role == "charge":
        draft.charge.values[source] = whole(value.rstrip(")}"), "charge", draft.line)
    elif role == "unpaired":
        draft.spin.values[source] = whole(value.rstrip(")}"), "unpaired", draft.line)
    elif role == "multiplicity":
        multiplicity = whole(value.rstrip(")}"), role, draft.line)
        draft.spin.values = {f"multiplicity {multiplicity}": multiplicity - 1} | draft.spin.values
    elif _SURROUNDINGS.fullmatch(plain):
        if re.search(r"[1-9]", value) or not re.search(r"0|\{\}|\[\]|^(none|false|null|f|)$", value.lower()):
            raise OutOfScope(draft.line, f"{source} puts the molecule in a field, and energies here are without one")
    elif role is None:
        draft.charge.hints += [f"the key {key[:40]!r}"] * bool(_LIKE_A_CHARGE.search(plain))
        draft.spin.hints += [f"the key {key[:40]!r}"] * bool(_LIKE_A_SPIN.search(plain))


def _note_leading_numbers(draft: Draft) -> None:
    match = _CHARGE_AND_MULTIPLICITY.fullmatch(draft.title)
    if match is None and (numbers := _TWO_WHOLE_NUMBERS.match(draft.title)):  # such as 2.0 1.0
        for statements in (draft.charge, draft.spin):
            statements.hints.append(f"{numbers[0]!r} in the comment, which may be a charge and a multiplicity,")
    if match is None or (match[3] and (draft.charge.values or draft.spin.values)):
        return
    _note(draft, "charge", match[1])
    _note(draft, "multiplicity", match[2])
    draft.title = match[3] or ""
    if match[3] and match[1] in "123456789":  # as in "1 2 dichloroethane"
        draft.doubts.append(
            Doubt(f"the {match[1]} {match[2]} before the title of ", " is read as charge and multiplicity")
        )


def read_comment(comment: str, line: int) -> tuple[Draft, Layout]:
    """Parse a frame's comment line into a draft without atoms, and the layout of the atoms' lines."""
    if len(comment) > LONGEST:
        raise TableError(line, f"the comment is longer than the limit of {LONGEST:,} characters")
    pairs, title = _pairs_and_title(comment)
    draft, settings = Draft(line, title=title), dict[str, str]()
    for key, value in pairs:
        _note(draft, key, value)
        role = _role(key)
        if role in ("name", "unit", "properties", "pbc", "lattice") and settings.setdefault(role, value) != value:
            raise TableError(line, f"{role} is given twice, as {settings[role]!r} and {value!r}")
    _note_leading_numbers(draft)
    if "T" in settings.get("pbc", "T" * ("lattice" in settings)).upper():
        raise OutOfScope(line, "this is a periodic cell, and training is for molecules")
    if "unit" not in settings and re.search(r"\b(bohrs?|atomic units)\b", title, re.IGNORECASE):
        raise TableError(line, "the comment speaks of bohr; write unit=bohr or unit=angstrom")
    unit = settings.get("unit", "angstrom")
    if unit.lower() not in _LENGTHS:
        raise TableError(line, f"the unit must be angstrom or bohr, not {unit!r}")
    draft.name, draft.has_unit = settings.get("name", ""), "unit" in settings
    return draft, Layout(_LENGTHS[unit.lower()], settings.get("properties"), bool(pairs) or title.startswith("gdb"))
