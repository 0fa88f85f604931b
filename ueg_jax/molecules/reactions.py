"""Reactions from a user's table, or from a public set as it was downloaded: GMTKN55, ACCDB or GSCDB."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ueg_jax import _files
from ueg_jax._warnings import warn
from ueg_jax.molecules.draft import OutOfScope
from ueg_jax.molecules.equations import Species
from ueg_jax.molecules.geometries import GEOMETRY_FOLDERS, Geometries, placed, read_lines, subfolders
from ueg_jax.molecules.listings import res_rows, resolved
from ueg_jax.molecules.molecule import Molecule, Reaction
from ueg_jax.molecules.reaction_tables import read_table
from ueg_jax.tables.page import TableError
from ueg_jax.tables.report import listed
from ueg_jax.tables.workbook import need_openpyxl

_SCRIPT = re.compile(r"\.res(RC)?|.+\.res")
_TABLE = re.compile(r"DatasetEval(?P<part>.*?)(?P<unit>_kcal|_kj)?\.(csv|xlsx|tsv)", re.IGNORECASE)
_UNITS = {"_kcal": "kcal/mol", "_kj": "kJ/mol"}
_DEEPEST = 4  # folders


def _reaction_files(folder: Path, depth: int = 0) -> Iterator[Path]:
    """The files of a set that list its reactions. ACCDB has each table in three units, and one is enough."""
    files = sorted(x for x in folder.iterdir() if x.is_file())
    yield from (file for file in files if file.name in (".res", ".resRC"))
    tables: dict[str, Path] = {}  # by the part of the name that tells them apart
    for file in sorted(files, key=lambda file: ("kcal" not in file.name.lower(), file.suffix)):
        if match := _TABLE.fullmatch(file.name):
            tables.setdefault(match["part"].strip("._- ").casefold(), file)
    own_parts = ("", folder.resolve().name.casefold(), *(tables if len(tables) == 1 else ()))
    if (part := next((part for part in own_parts if part in tables), None)) is not None:
        yield tables.pop(part)
    elif tables and depth == 0:
        raise ValueError(f"{folder} has the tables {listed(x.name for x in tables.values())}; name the one to read")
    if tables:
        warn(f"{folder}: these tables are only read when they are named: {listed(x.name for x in tables.values())}")
    if depth >= _DEEPEST:
        return
    for inner in subfolders(folder):
        if inner.name not in GEOMETRY_FOLDERS:
            yield from _reaction_files(inner, depth + 1)


def is_public_set(path: Path) -> bool:
    return path.is_dir() or bool(_SCRIPT.fullmatch(path.name) or _TABLE.fullmatch(path.name))


def contains_reactions(path: Path) -> bool:
    """Whether the path is a file, or the folder of a public set."""
    return any(_reaction_files(path)) if path.is_dir() else path.exists()


def own_geometries(path: Path) -> Path | None:
    """The folder in which a public set keeps its molecules. None for any other table."""
    if not is_public_set(path):
        return None
    folder = path if path.is_dir() else path.parent
    if _SCRIPT.fullmatch(path.name) or any(any(path.glob(x)) for x in (".res*", "*/.res*", "*/*/.res*")):
        return folder
    above = [folder, *folder.resolve().parents[:_DEEPEST]]
    candidates = (parent / name for parent in above for name in GEOMETRY_FOLDERS)
    return next(filter(Path.is_dir, candidates), folder if any(folder.glob("*.xyz")) else None)


def _read_file(path: Path, species: Species, root: Path, unit: str | None, columns: Any) -> list[Reaction]:
    if _SCRIPT.fullmatch(path.name):
        folder = path.parent.relative_to(root).as_posix() if path.parent.is_relative_to(root) else "."
        try:
            return resolved(list(res_rows(read_lines(path), path, folder)), species, str(path))
        except TableError as error:
            raise placed(path, error) from None
    match = _TABLE.fullmatch(path.name)
    in_name = _UNITS.get(str(match["unit"]).lower()) if match else None
    return read_table(path, species, unit, columns, in_name, default_unit="Ha" if match else None)


def distinct(sources: Mapping[str, Sequence[Reaction]]) -> list[Reaction]:
    """The reactions of all sources. Where different molecules share a name, each gets its source's before it."""
    owners = collections.defaultdict(set)
    for reactions in sources.values():
        for molecule in (molecule for reaction in reactions for molecule in reaction.molecules):
            owners[molecule.name].add(molecule)

    def renamed(molecule: Molecule, source: str) -> Molecule:
        is_shared = len(owners[molecule.name]) > 1
        return dataclasses.replace(molecule, name=f"{source}/{molecule.name}") if is_shared else molecule

    return [
        dataclasses.replace(reaction, terms=tuple((count, renamed(x, source)) for count, x in reaction.terms))
        for source, reactions in sources.items()
        for reaction in reactions
    ]


def read_reactions(
    path: _files.PathLike,
    molecules: Mapping[str, Molecule] | None = None,
    *,
    unit: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> list[Reaction]:
    """Read a table of energies, in any format that `read_data` takes, for the molecules of `read_molecules`.

    Its columns are `reaction` and `energy`, or `name` and one of `atomization` and `total`; and optionally `error`,
    `split`, `group` and `unit`. `columns` gives these roles to other titles or positions. A unit is never assumed: it
    comes from a title such as `energy (kcal/mol)`, that column, the argument, or else a comment. A file that is wrong
    or ambiguous raises ValueError with its line.

    `path` may also be a folder laid out as GMTKN55, ACCDB or GSCDB, or its .res or DatasetEval file. Such a set brings
    its own molecules, and nothing in it is run. A warning names the rows that it leaves out for want of a geometry.

    >>> from pathlib import Path
    >>> _ = Path("ions.csv").write_text("reaction, energy (eV)\\nli -> li+, 5.392")
    >>> print(f"{read_reactions('ions.csv', {})[0].energy:.4f} hartree")  # atoms need no geometry
    0.1982 hartree
    """
    path = Path(path).expanduser()
    files = list(_reaction_files(path)) if path.is_dir() else [path]
    if not files:
        raise ValueError(f"{path}: the folder contains no .res as in GMTKN55, and no DatasetEval as in ACCDB and GSCDB")
    root = path if path.is_dir() else path.parent
    for file in files:
        if file.suffix.lower() == ".xlsx":  # now, since the geometries can take many seconds
            try:
                need_openpyxl()
            except TableError as error:
                raise placed(file, error) from None
    own = None
    if molecules is None:
        if (geometry_folder := own_geometries(path) or own_geometries(files[0])) is None:
            raise ValueError(f"{path}: no folder of molecules belongs to it; name one in geometries")
        molecules = own = Geometries(geometry_folder)
    species = Species(molecules)
    reactions = []
    for file in files:
        try:
            reactions += _read_file(file, species, root, unit, columns)
        except OutOfScope as error:
            if len(files) == 1:
                raise
            warn(f"{error}, so this file is left out")
    if not reactions:
        raise ValueError(f"{path}: it contains no reaction that can be computed here")
    if own is not None:
        own.warn_of_doubts(molecule.name for reaction in reactions for molecule in reaction.molecules)
    return reactions
