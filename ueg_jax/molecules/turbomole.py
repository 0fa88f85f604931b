"""Turbomole's `coord` file, which xtb and GMTKN55 use too."""

import re

from ueg_jax.molecules.draft import BOHR, Draft, OutOfScope, element, position, whole
from ueg_jax.tables.page import TableError

_SURROUNDINGS = re.compile(r"periodic\s+[123]|lattice|cell|point_charges|electrostatic\s+field|fldopt|embedding")


def _note_state(draft: Draft, group: str, line: int, file: str) -> None:
    for key, value in re.findall(r"\b(charge|unpaired|chrg|spin)\b[\s=]+(\S+)", group):
        statements = draft.charge if key in ("charge", "chrg") else draft.spin
        statements.values[f"{key}={value} in {file}"] = whole(value, key, line)


def read_coord(lines: list[str], file: str) -> Draft:
    """The group $coord, in bohr unless it says `angs`, and the state from $eht, $chrg and $spin. Raises TableError."""
    draft, unit = Draft(0, has_unit=True), None
    for line, text in enumerate(lines, 1):
        text = text.partition("#")[0].strip()
        if text.startswith("$"):
            group, unit = text[1:].lower(), None
            if _SURROUNDINGS.match(group) or (group.startswith("coord") and "frac" in group):
                raise OutOfScope(line, f"{text[:40]} makes this more than a molecule on its own")
            if group.split()[:1] == ["coord"]:
                draft.line, unit = line, 1.0 if "ang" in group else BOHR
            elif group.startswith(("eht", "chrg", "spin")):
                _note_state(draft, group, line, file)
        elif text and unit is not None:
            cells = text.split()
            if len(cells) < 4 or cells[4:] not in ([], ["f"], ["F"]):
                raise TableError(line, f"expected three coordinates and an element, but found {text[:60]!r}")
            draft.symbols.append(element(cells[3], line))
            draft.positions.append(position(cells[:3], unit, line))
    if not draft.symbols:
        raise TableError(None, "the file contains no geometry: expected atoms after $coord")
    return draft
