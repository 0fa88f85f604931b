"""Molecules from files and folders: which files count, what the molecules are called, and what lies beside them."""

import collections
import io
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ueg_jax import _files
from ueg_jax._warnings import warn
from ueg_jax.molecules.draft import Doubt, Draft, OutOfScope, settle, whole
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.molecules.turbomole import read_coord
from ueg_jax.molecules.xyz import frames
from ueg_jax.tables.page import TableError
from ueg_jax.tables.report import listed
from ueg_jax.tables.table import MAX_LINES

MAX_BYTES = 200 * 10**6
GEOMETRY_FOLDERS = ("Geometries", "geometries", "xyz_files")
"""The folders in which ACCDB and GSCDB keep their molecules."""

_NAMELESS = ("struc.xyz", "coord")  # files that are known by their folder
_INPUTS = (".inp", ".in", ".gjf", ".com")  # of quantum-chemistry programs, which are not read
_DEEPEST = 3  # folders


def placed(path: object, error: TableError) -> ValueError:
    """The error with its file and line in its message. It stays `OutOfScope` if it is."""
    message = f"{path}{f', line {error.line}' if error.line else ''}: {error}"
    return OutOfScope(None, message) if isinstance(error, OutOfScope) else ValueError(message)


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in any encoding. Raises TableError."""
    if path.exists() and not (path.is_file() or path.is_fifo() or path.is_dir()):
        raise TableError(None, "this is not a file")
    text = _files.decode(_files.read_bytes(path, MAX_BYTES))
    if "\0" in text:
        raise TableError(None, "this is not a text file")
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise TableError(None, f"the file has more than the limit of {MAX_LINES:,} lines")
    return io.StringIO(text, newline=None).read().rstrip().split("\n")


def _xyz_files(folder: Path) -> list[Path]:
    return sorted(x for x in folder.glob("[!.]*") if x.suffix.lower() == ".xyz" and x.is_file())


def subfolders(folder: Path) -> list[Path]:
    return sorted(x for x in folder.glob("[!.]*") if x.is_dir())


def _own_geometry(folder: Path) -> Path | None:
    """The file of a folder that stands for one molecule."""
    named = [folder / name for name in _NAMELESS if (folder / name).is_file()] or _xyz_files(folder)
    return named[0] if named and (len(named) == 1 or named[0].name in _NAMELESS) else None


def _sidecar_files(path: Path, suffix: str) -> Iterator[Path]:
    """The files beside `path` with this suffix, such as .CHRG and h2o.CHRG, in either letter case."""
    names = [stem + spelling for stem in ("", path.stem) for spelling in (suffix, suffix.lower())]
    return (file for file in map(path.with_name, names) if file.is_file())


def _read_sidecars(path: Path, drafts: list[Draft]) -> None:
    """Add to the drafts the charge and spin from xtb's .CHRG and .UHF, and from a `coord` beside struc.xyz."""
    for suffix, field in ((".CHRG", "charge"), (".UHF", "spin")):
        for file in _sidecar_files(path, suffix):
            is_shared = file.name.startswith(".") and path.name != "coord" and _own_geometry(path.parent) != path
            value = None if is_shared else whole(" ".join(read_lines(file)).strip(), file.name, None)
            for statements in (getattr(draft, field) for draft in drafts):
                if value is None:
                    statements.hints.append(f"the file {file.name}, which lies beside other molecules too,")
                else:
                    statements.values[f"the file {file.name}"] = value
    if path.name == "struc.xyz" and (coord := path.with_name("coord")).is_file():
        try:
            other = read_coord(read_lines(coord), coord.name)
        except TableError as error:
            raise placed(coord, error) from None
        for draft in drafts:
            draft.charge.values |= other.charge.values
            draft.spin.values |= other.spin.values
    for draft in (draft for draft in drafts if not draft.charge.values):
        inputs = [path.with_name("control"), *map(path.with_suffix, _INPUTS)]
        draft.charge.hints += [f"the file {file.name}" for file in inputs if file.is_file()]


def _named_drafts(path: Path, name: str) -> list[tuple[str, Draft]]:
    """The name and the draft of each frame in a file. `name` is the default for a file's only frame."""
    lines = read_lines(path)
    if re.match(r"\s*\$\w", "\n".join(lines[:100])):
        return [(name, read_coord(lines, path.name))]
    found = list(frames(lines))
    if not found:
        raise TableError(None, "the file contains no geometry")
    if len(found) == 1:
        return [(found[0][0].name or name, found[0][0])]
    named = []
    for count, (draft, layout) in enumerate(found, 1):
        if not (draft.name or draft.title or layout.has_keys):
            raise TableError(draft.line, "in a file of several frames each needs a name, as in name=h2o")
        named.append((draft.name or draft.title or f"{name}_{count}", draft))
    return named


def _nested(folder: Path, prefix: str = "") -> Iterator[tuple[Path, str]]:
    """The molecules that have a folder each, named by its path."""
    if prefix.count("/") >= _DEEPEST:
        return
    for inner in subfolders(folder):
        if not (inner / ".res").exists() and (file := _own_geometry(inner)):
            yield file, prefix + inner.name
        else:
            yield from _nested(inner, f"{prefix}{inner.name}/")


def _contents(folder: Path) -> list[tuple[Path, str]]:
    """The files of a folder, each with the name that its molecule has by default."""
    files, own = _xyz_files(folder), _own_geometry(folder)
    if own is not None and own.name in _NAMELESS and set(files) <= {own}:
        return [(own, folder.resolve().name)]
    if files and not (folder / ".res").exists():
        return [(file, file.stem) for file in files]
    geometry_folder = next(filter(Path.is_dir, map(folder.joinpath, GEOMETRY_FOLDERS)), None)
    found = (
        _contents(geometry_folder)
        if geometry_folder
        else list(_nested(folder)) or [(file, file.stem) for file in files]
    )
    if not found:
        raise ValueError(f"{folder}: the folder contains no .xyz file, and no folder with a struc.xyz or a coord")
    return found


class Geometries(dict[str, Molecule]):
    """Molecules by name. It remembers why a file of a folder could not be read, for a reaction that needs it."""

    def __init__(self, *paths: _files.PathLike) -> None:
        self.faults: dict[str, ValueError] = {}
        self.doubts: dict[str, list[Doubt]] = {}
        self._places: dict[str, str] = {}
        for path in (Path(path).expanduser() for path in paths):
            if path.is_dir():
                self._add_folder(path)
            else:
                is_nameless = path.name == "coord" or (path.name == "struc.xyz" and len(paths) > 1)
                self._add(path, self._read(path, path.resolve().parent.name if is_nameless else path.stem))

    @staticmethod
    def _read(path: Path, name: str) -> list[tuple[int, Molecule, list[Doubt]]]:
        is_of_a_set = path.name in _NAMELESS and (path.resolve().parent.parent / ".res").is_file()
        try:
            named = _named_drafts(path, name)
            _read_sidecars(path, [draft for _, draft in named])
            return [(draft.line, *settle(draft, name, os.fspath(path), is_of_a_set)) for name, draft in named]
        except TableError as error:
            raise placed(path, error) from None

    def _add(self, path: Path, read: list[tuple[int, Molecule, list[Doubt]]]) -> None:
        for line, molecule, doubts in read:
            name, place = molecule.name, f"{path}, line {line}"
            if name in self:
                raise ValueError(f"{place}: the name {name!r} is already used in {self._places[name]}")
            self[name], self._places[name], self.doubts[name] = molecule, place, doubts

    def _add_folder(self, folder: Path) -> None:
        for path, name in _contents(folder):
            try:
                read = self._read(path, name)
            except ValueError as error:
                self.faults[name] = error
            else:
                self._add(path, read)

    def warn_of_doubts(self, names: Iterable[str]) -> None:
        sharing = collections.defaultdict(list)
        for name in dict.fromkeys(names):
            for doubt in self.doubts.get(name, ()):
                sharing[doubt].append(name)
        for doubt, members in sharing.items():
            warn(doubt.before + listed(members) + doubt.after)


def read_molecules(*paths: _files.PathLike) -> dict[str, Molecule]:
    """The molecules of XYZ files or Turbomole `coord` files, or of folders of them, by name.

    A frame's second line has such settings as `name=o2 charge=0 multiplicity=3 unit=angstrom`, or just the charge and
    the multiplicity; files .CHRG and .UHF beside it count too. The name is by default the file's, or in a file of
    several frames that line, or for struc.xyz and coord the folder's. Without a spin, an atom is in its ground state,
    and a molecule gets its lowest spin with a warning. In a folder, a faulty file is a warning until it is needed.

    >>> from pathlib import Path
    >>> _ = Path("o2.xyz").write_text("2\\nmultiplicity=3\\nO 0 0 0\\nO 0 0 1.208")
    >>> read_molecules("o2.xyz")["o2"].unpaired
    2
    """
    molecules = Geometries(*paths)
    faults = list(molecules.faults.values())
    if faults and not molecules:
        raise faults[0]
    if faults:
        others = f"; nor are {listed(list(molecules.faults)[1:])}" if len(faults) > 1 else ""
        warn(f"{faults[0]}, so this file is not read{others}")
    molecules.warn_of_doubts(molecules)
    return molecules
