"""Energy units as they are written in titles and in prose."""

import re
import unicodedata

from ueg_jax._names import unknown

_SPELLINGS = {
    "Ha": "ha h eh hartree hartrees au",
    "mHa": "mha mh meh mhartree millihartree millihartrees",
    "Ry": "ry ryd rydberg rydbergs",
    "mRy": "mry mryd millirydberg millirydbergs",
    "eV": "ev electronvolt electronvolts",
    "meV": "mev",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
PER_ELECTRON = re.compile(r"\s*(/|\bper\b)\s*(electron|particle|elec|el|e|n)\b\.?", re.IGNORECASE)

_WORD = re.compile(r"(?:milli[- ]?)?(?:electron[- ]volts?|[a-z]+)", re.IGNORECASE)
# "cutoff 30 Ry", "converted from Ry", "temperature in eV" and "Hartree-Fock" say nothing of a table's unit.
_NO_CLAIM_BEFORE = re.compile(r"(\d|\b(from|not)|\b(cut-?off|ecut|temperatures?|originally)\b[^,;.]*)[\s$]*$", re.I)
_NO_CLAIM_AFTER = re.compile(r"[\s\-–]*(fock|energy|term|potential|et al)", re.IGNORECASE)
_OF_ERRORS = re.compile(
    r"(?<!and )(?<!with )(?<!their )\b(err(ors?)?( bars?)?|uncertaint\w+|sigma|σ)"
    r"(\s+(are|is|given|in|units?|of))*[\s:=(\[]*$",
    re.IGNORECASE,
)


def key(text: str) -> str:
    """A name without its case, punctuation and TeX.

    >>> key(r"$E_{\\mathrm{c}}$")
    'ec'
    """
    text = unicodedata.normalize("NFKC", text).lower().replace("+/-", "±")
    return re.sub(r"[\s_\-./${}\\()\[\]'\"*]", "", re.sub(r"\\(mathrm|rm|text)", "", text))


def find_unit(text: str) -> str | None:
    """The usual symbol of an energy unit, or None."""
    return _UNITS.get(key(PER_ELECTRON.sub("", text)))


def unit_symbol(text: str) -> str:
    """The usual symbol of an energy unit."""
    if (symbol := find_unit(text)) is None:
        raise ValueError(unknown("energy unit", text, _SPELLINGS))
    return symbol


def units_in(text: str, of_errors: bool = False) -> set[str]:
    """The units that a line of prose gives to the energies, or to their errors alone.

    >>> text = "Hartree-Fock and DMC energies in Ry, errors in mRy; cutoff 30 Ha"
    >>> units_in(text), units_in(text, of_errors=True)
    ({'Ry'}, {'mRy'})
    """
    found = set()
    for word in _WORD.finditer(text):
        if (unit := _UNITS.get(re.sub("[- ]", "", word[0].lower()))) is None or word[0].lower() in ("h", "au"):
            continue
        before = text[max(word.start() - 60, 0) : word.start()]
        is_claim = not _NO_CLAIM_BEFORE.search(before) and not _NO_CLAIM_AFTER.match(text, word.end())
        if is_claim and bool(_OF_ERRORS.search(before)) == of_errors:
            found.add(unit)
    return found
