"""Geometries from XYZ files. The second line of a frame may give its name, charge, spin and unit."""

import io
import itertools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from scipy.spatial import KDTree

from ueg_jax import _files
from ueg_jax.data.cells import parse_number
from ueg_jax.data.molecule import ELEMENTS, HUND, Molecule
from ueg_jax.data.page import TableError, is_blank, is_comment
from ueg_jax.data.report import listed
from ueg_jax.numerics.precision import warn

MAX_BYTES = 200 * 10**6

_BOHR = 0.529177210544
_LENGTHS = dict.fromkeys(["angstrom", "angstroms", "ångström", "ang", "a", "å"], 1.0)
_LENGTHS |= dict.fromkeys(["bohr", "bohrs", "au", "a.u.", "a0"], _BOHR)
_KEYS = {
    **dict.fromkeys(["name", "id"], "name"),
    **dict.fromkeys(["charge", "chrg", "total_charge"], "charge"),
    **dict.fromkeys(["unpaired", "spin", "uhf"], "unpaired"),
    **dict.fromkeys(["multiplicity", "mult", "spin_multiplicity"], "multiplicity"),
    **dict.fromkeys(["unit", "units"], "unit"),
    "properties": "properties",
    "pbc": "pbc",
    "lattice": "lattice",
}
_PAIR = re.compile(r"""(\w+)\s*[=:]\s*("[^"]*"|“[^”]*”|'[^']*'|[^\s,;]+)""")
_CHARGE_AND_MULTIPLICITY = re.compile(r"([-+−]?\d)[\s,;]+(\d{1,2})")
_HINT_OF_A_STATE = re.compile(
    r"\b(charge|spin|mult\w*|unpaired|[ck]ation|anion|(doub|trip)let|(quar|quin|sex)tet)\b", re.I
)
_CLOSEST = 0.3  # Å
_LONG_BONDS = {"H": 0.55, "Li": 2.1, "Be": 1.5, "Na": 2.5, "Mg": 2.2}  # Å: 1.6 times a covalent radius, roughly


class _Frame(NamedTuple):
    line: int  # of the comment
    comment: str
    atoms: list[str]


def _bare(line: str) -> str:
    """Without the separators and quotes that a spreadsheet adds."""
    line = line.strip(" \t,;\xa0\x1a")
    is_quoted = len(line) > 1 and line[0] == line[-1] == '"'
    return line[1:-1].replace('""', '"') if is_quoted and '"' not in line[1:-1].replace('""', "") else line


def _frames(lines: list[str]) -> Iterator[_Frame]:
    at = 0
    while at < len(lines):
        first = _bare(lines[at])
        if is_blank(first) or is_comment(first):
            at += 1
            continue
        if not (first.isascii() and first.isdecimal() and 0 < int(first[:9]) < 10**8):
            raise TableError(at + 1, f"expected the number of atoms of a frame, but found {first[:40]!r}")
        count = int(first)
        atoms = lines[at + 2 : at + 2 + count]
        if (found := sum(not is_blank(line) for line in atoms)) < count:
            raise TableError(at + 1, f"the frame should have a comment line and then {count} atoms, but has {found}")
        yield _Frame(at + 2, _bare(lines[at + 1]), atoms)
        at += 2 + count


def _settings(frame: _Frame) -> dict[str, str]:
    """What the comment line says, under the names that are the values of `_KEYS`; and its other words as "title"."""
    if match := _CHARGE_AND_MULTIPLICITY.fullmatch(frame.comment):
        return {"charge": match[1], "multiplicity": match[2], "title": ""}
    settings = {"title": _PAIR.sub("", frame.comment).strip(" \t,;#")}
    for key, value in _PAIR.findall(frame.comment):
        value = value.strip("\"'“”")
        if (role := _KEYS.get(key.lower())) and settings.setdefault(role, value) != value:
            raise TableError(frame.line, f"{role} is given twice, as {settings[role]!r} and {value!r}")
    if "T" in settings.get("pbc", "T" * ("lattice" in settings)).upper():
        raise TableError(frame.line, "this is a periodic cell, and training is for molecules")
    if not settings.get("properties", "species:S:1:pos:R:3").lower().startswith("species:s:1:pos:r:3"):
        raise TableError(frame.line, "the columns must start with the element and its three coordinates")
    if "unit" not in settings and re.search(r"\b(bohrs?|atomic units)\b", settings["title"], re.I):
        raise TableError(frame.line, "the comment speaks of bohr; write unit=bohr or unit=angstrom")
    return settings


def _whole(settings: dict[str, str], key: str, line: int) -> int | None:
    if key not in settings:
        return None
    parsed = parse_number(settings[key])
    if parsed is None or not parsed[0].is_integer():
        raise TableError(line, f"{key} must be a whole number, not {settings[key]!r}")
    return int(parsed[0])


def _atom(text: str, line: int, more_columns: bool) -> tuple[str, list[float]]:
    cells = [cell.strip('",') for cell in re.split(r"[\s;]+", _bare(text.partition("#")[0]))]
    cells = cells if len(cells) > 1 else [cell.strip('"') for cell in cells[0].split(",")]
    if len(cells) < 4 or (len(cells) > 4 and not more_columns):
        raise TableError(line, f"expected an element and three coordinates, but found {text.strip()[:60]!r}")
    numbered = dict(zip(map(str, itertools.count(1)), ELEMENTS, strict=False))
    symbol = numbered.get(cells[0]) or cells[0].rstrip("0123456789").capitalize()
    if symbol not in ELEMENTS:
        raise TableError(line, f"{cells[0][:20]!r} is no element from H to Rn")
    position = []
    for cell in cells[1:4]:
        parsed = parse_number(cell.replace("*^", "e"))
        if parsed is None or not math.isfinite(parsed[0]):
            raise TableError(line, f"the coordinate {cell[:40]!r} is not a finite number")
        position.append(parsed[0])
    return symbol, position


def _unpaired(settings: dict[str, str], symbols: tuple[str, ...], charge: int, line: int) -> int:
    unpaired, multiplicity = _whole(settings, "unpaired", line), _whole(settings, "multiplicity", line)
    if multiplicity is not None:
        if unpaired not in (None, multiplicity - 1):
            raise TableError(line, f"multiplicity {multiplicity} means {multiplicity - 1} unpaired, not {unpaired}")
        return multiplicity - 1
    if unpaired is not None:
        return unpaired
    if hint := _HINT_OF_A_STATE.search(settings["title"]):
        raise TableError(line, f"the comment says {hint[0]!r}; give the state as in charge=0 multiplicity=3")
    electrons = sum(ELEMENTS.index(symbol) + 1 for symbol in symbols) - charge
    if len(symbols) == 1 and electrons > len(HUND):
        raise TableError(line, f"give the spin of this {symbols[0]} atom, as in multiplicity=2")
    return HUND.get(electrons, 0) if len(symbols) == 1 else electrons % 2


def _check_distances(molecule: Molecule, line: int, path: str, has_unit: bool) -> None:
    if len(molecule.symbols) < 2:
        return
    distances, neighbours = (x[:, 1] for x in KDTree(molecule.positions).query(molecule.positions, k=2))
    if distances.min() < _CLOSEST:
        raise TableError(line + 1 + int(distances.argmin()), f"another atom is only {distances.min():.2f} Å away")
    reach = [_LONG_BONDS.get(x, 1.1 if ELEMENTS.index(x) < 10 else 1.8) for x in molecule.symbols]
    if not has_unit and all(distances[i] > reach[i] + reach[j] for i, j in enumerate(neighbours)):
        warn(f"{path}, line {line}: no atom of {molecule.name} is bonded in ångström; write unit=bohr or unit=angstrom")


def _molecule(frame: _Frame, settings: dict[str, str], name: str) -> Molecule:
    unit = settings.get("unit", "angstrom")
    if unit.lower() not in _LENGTHS:
        raise TableError(frame.line, f"the unit must be angstrom or bohr, not {unit!r}")
    atoms = [_atom(text, line, "properties" in settings) for line, text in enumerate(frame.atoms, frame.line + 1)]
    symbols = tuple(symbol for symbol, _ in atoms)
    positions = tuple(tuple(_LENGTHS[unit.lower()] * x for x in position) for _, position in atoms)
    charge = _whole(settings, "charge", frame.line) or 0
    unpaired = _unpaired(settings, symbols, charge, frame.line)
    try:
        return Molecule(name, symbols, positions, charge, unpaired)
    except ValueError as error:
        raise TableError(frame.line, str(error)) from None


def _read_file(path: Path) -> Iterator[tuple[str, Molecule, bool]]:
    """Each molecule, after its place and before whether its spin is a guess."""
    text = _files.decode(_files.read_bytes(path, MAX_BYTES))
    try:
        if "\0" in text:
            raise TableError(None, "this is not a text file")
        if not (frames := list(_frames(io.StringIO(text, newline=None).read().split("\n")))):
            raise TableError(None, "the file holds no geometry")
        for frame in frames:
            settings = _settings(frame)
            name = settings.get("name") or (path.stem if len(frames) == 1 else settings["title"])
            if not name:
                raise TableError(frame.line, "in a file of several frames each needs a name, as in name=h2o")
            molecule = _molecule(frame, settings, name)
            _check_distances(molecule, frame.line, os.fspath(path), "unit" in settings)
            is_guess = len(molecule.symbols) > 1 and not settings.keys() & {"unpaired", "multiplicity"}
            yield f"{path}, line {frame.line}", molecule, is_guess
    except TableError as error:
        raise ValueError(f"{path}{f', line {error.line}' if error.line else ''}: {error}") from None


def read_molecules(*paths: _files.PathLike) -> dict[str, Molecule]:
    """The molecules of XYZ files, or of folders of them, by name.

    A frame's second line holds such settings as `name=o2 charge=0 multiplicity=3 unit=angstrom`, or just the charge and
    the multiplicity. The name is by default the file's, or in a file of several frames that line. Without a spin, an
    atom is in its ground state, and a molecule gets its lowest spin with a warning.
    """
    files: list[Path] = []
    for path in (Path(path).expanduser() for path in paths):
        inside = sorted(x for x in path.glob("[!.]*") if x.suffix.lower() == ".xyz") if path.is_dir() else [path]
        if not inside:
            raise ValueError(f"{path}: the folder holds no .xyz file")
        files += inside
    molecules: dict[str, Molecule] = {}
    places: dict[str, str] = {}
    guessed: list[str] = []
    for place, molecule, is_guess in itertools.chain.from_iterable(map(_read_file, files)):
        if molecule.name in molecules:
            raise ValueError(f"{place}: the name {molecule.name!r} is already used in {places[molecule.name]}")
        molecules[molecule.name], places[molecule.name] = molecule, place
        guessed += [molecule.name] * is_guess
    if guessed:
        warn(f"no spin is given for {listed(guessed)}, so the lowest is taken; state it as in multiplicity=1")
    return molecules
