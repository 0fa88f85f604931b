"""Reactions as the public benchmark sets list them: coefficients beside the names of files."""

import collections
import dataclasses
import itertools
import posixpath
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ueg_jax._warnings import warn
from ueg_jax.molecules.draft import OutOfScope, number
from ueg_jax.molecules.equations import Species
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule, Reaction
from ueg_jax.tables.page import Page, TableError, is_blank, is_comment, split
from ueg_jax.tables.report import listed

Pairs = list[tuple[float, str]]

_MOST_SPECIES = 1000  # in a reaction; braces can spell far more


class Listed(NamedTuple):
    line: int
    pairs: Pairs
    reaction: Reaction  # without its terms


def pairs_of(cells: Sequence[str]) -> Pairs | None:
    """The (coefficient, name) pairs of cells that alternate between the two; None if the cells do not."""
    coefficients, names = [number(cell.strip()) for cell in cells[::2]], [cell.strip() for cell in cells[1::2]]
    if not names or len(coefficients) != len(names) or None in coefficients or not all(names):
        return None
    return [(coefficient or 0.0, name) for coefficient, name in zip(coefficients, names, strict=True)]


def _completed(reaction: Reaction) -> Reaction:
    """The reaction with the bare protons that sets leave out. Raises OutOfScope if it is no energy of its molecules."""
    surplus = reaction.surplus()
    if not surplus:
        return reaction
    if len(reaction.terms) == 1:
        if reaction.terms[0][0] * reaction.energy > 0:
            raise OutOfScope(None, "the value is for one molecule, and has the wrong sign for its total energy")
        return reaction
    gained = sum(coefficient * molecule.charge for coefficient, molecule in reaction.terms)
    if surplus.keys() == {"H"} and abs(gained - surplus["H"]) < 1e-6:
        return dataclasses.replace(reaction, terms=(*reaction.terms, (-gained, Molecule.atom("H", charge=1))))
    raise OutOfScope(None, f"the atoms do not balance: the products have {reaction.imbalance()}")


def _all_of(names: Iterable[str]) -> str:
    return listed(names, most=sys.maxsize)


def resolved(rows: Sequence[Listed], species: Species, place: str) -> list[Reaction]:
    """The rows that can be computed here. Warnings name the others, such as those with a faulty or missing geometry.

    Raises OutOfScope if such geometries leave no row at all.
    """
    reactions, faults = [], []
    left_out: dict[tuple[str, str], list[tuple[str, ValueError]]] = collections.defaultdict(list)  # by group or fault
    for line, pairs, reaction in rows:
        try:
            terms = tuple((coefficient, species.named(name)) for coefficient, name in pairs if coefficient)
            reactions.append(_completed(dataclasses.replace(reaction, terms=terms)))
        except OutOfScope as cause:
            left_out[reaction.group, ""].append((reaction.name, cause))
        except ValueError as cause:
            left_out["", str(cause)].append((reaction.name, cause))
            faults.append((line, cause))
    if faults and not reactions:
        (line, reason), names = faults[0], _all_of(row.reaction.name for row in rows)
        raise OutOfScope(line, f"{reason}; no row is left of {names}")
    for members in left_out.values():
        first, reason = members[0]
        warn(f"{place}: left out are {_all_of(name for name, _ in members)}; for {first}, {reason}")
    return reactions


def _accdb_row(text: str, delimiters: Sequence[str]) -> tuple[str, Pairs, float] | None:
    for delimiter in delimiters:
        cells = [cell.strip() for cell in split(text, delimiter)[0]]
        while cells and not cells[-1]:
            cells.pop()
        value = number(cells[-1]) if cells else None
        if value is not None and (pairs := pairs_of([cell for cell in cells[1:-1] if cell])):
            return cells[0], pairs, value
    return None


def is_accdb(page: Page) -> bool:
    lines = [line for line in page.lines[:20] if not is_blank(line) and not is_comment(line)]
    rows = filter(None, (_accdb_row(line, page.delimiters) for line in lines))
    return any(number(name) is None for _, pairs, _ in rows for _, name in pairs)


def accdb_rows(page: Page, hartrees: float, place: str) -> Iterator[Listed]:
    """ACCDB's rows: a name, (coefficient, species) pairs and a value. The group is the name less its number."""
    has_begun = False
    for line, text in zip(page.numbers, page.lines, strict=True):
        row = None if is_blank(text) else _accdb_row(text.lstrip("#%!/ "), page.delimiters)
        if row is not None and not is_comment(text):
            name, pairs, value = row
            yield Listed(line, pairs, Reaction(name, (), value * hartrees, group=re.sub(r"[-_]?\d+$", "", name)))
            has_begun = True
        elif row is not None or not (is_blank(text) or is_comment(text)):
            if row is None and re.search(r"[,;\t]\s*\"?[-+−]?\d[\d.,]*\"?\s*[,;\t]\s*[^\s,;]", text):
                raise TableError(line, f"expected a name, coefficients and species in turn, and a value: {text[:60]!r}")
            if has_begun or row is not None or re.search(r"([,;\t]+[^,;\t]+){3}", text):  # a title is shorter
                warn(f"{place}, line {line}: {text[:60]!r} is not read as a row")


def _expanded(word: str) -> list[str]:
    """The words that a shell's brace expansion makes of `word`.

    >>> _expanded("h{,2+_1.0}/$f")
    ['h/$f', 'h2+_1.0/$f']
    """
    words, done = [word], list[str]()
    while words and len(words) + len(done) <= _MOST_SPECIES:
        word = words.pop()
        if match := re.search(r"(?<!\$)\{([^{},]*+,[^{}]*+)\}", word):
            words += [word[: match.start()] + part + word[match.end() :] for part in reversed(match[1].split(","))]
        else:
            done.append(word)
    if words:
        raise ValueError(f"the braces spell more than {_MOST_SPECIES} species")
    return done


def _call(words: list[str], folder: str) -> tuple[Pairs, list[str]]:
    """The terms of `$tmer a/$f b/$f x -1 1 $w ...`, and the words after $w."""
    if "x" not in words:
        raise ValueError("expected species, then x, their coefficients, $w and the reference")
    middle = words.index("x")
    names = [re.sub(r"/\$\{?\w+\}?/?$", "", name) for word in words[1:middle] for name in _expanded(word)]
    if variable := next((name for name in names if re.search(r"[$`*?]", name)), None):
        raise ValueError(f"{variable[:40]!r} needs a shell, and this file is read as data, never run")
    rest = words[middle + 1 :]
    count = next((i for i, word in enumerate(rest) if word.startswith("$")), len(names))
    coefficients = list(map(number, rest[:count]))
    if len(coefficients) != len(names) or None in coefficients or not names:
        raise ValueError(f"{len(names)} species need as many coefficients, but there are {' '.join(rest[:count])[:60]}")
    paths = [posixpath.normpath(posixpath.join(folder, name)) for name in names]
    terms = [(coefficient or 0.0, path) for coefficient, path in zip(coefficients, paths, strict=True)]
    return terms, rest[count + 1 :]


def _reference(words: list[str], variables: dict[str, Pairs]) -> tuple[float, Pairs]:
    """The value in kcal/mol, and the terms of a reaction that it is relative to, as in RSE43."""
    relative = [(-c, name) for word in words[:2] for c, name in variables.get(word.strip("${}"), [])]
    values = [number(word) for word in words if word.strip("${}") not in variables]
    numbers = [x or 0.0 for x in itertools.takewhile(lambda x: x is not None, values)]  # a label may follow
    if not numbers:
        raise ValueError("the reference after $w must be a number")
    if numbers[1:2] not in ([], [0]) or numbers[2:3] not in ([], [0], [1]):
        raise ValueError("an added energy or a factor follows the reference; write the reference alone")
    return numbers[0], relative


def res_rows(lines: list[str], path: Path, folder: str) -> Iterator[Listed]:
    """The calls of tmer in GMTKN55's script .res or .resRC. `folder` leads from the molecules' root to the script."""
    group = path.resolve().parent.name + path.name.removeprefix(".res") if path.name.startswith(".") else path.stem
    variables: dict[str, Pairs] = {}
    count, begun = 0, ""
    for line, text in enumerate(lines, 1):
        text = begun + re.sub(r"(^|\s)#.*", "", text).replace('"', "").strip()
        begun = text[:-1] + " " if text.endswith("\\") else ""
        assignment = re.match(r"(\w+)=(?:\$\(|`)([^|]*)", text)
        words = (assignment[2] if assignment else text.partition(";")[0]).split()
        is_call = bool(words) and bool(re.fullmatch(r"\$\{?tmer\}?|(\S*/)?tmer[\w+]*", words[0], re.IGNORECASE))
        if begun or not (is_call or ("x" in text.split() and "/$" in text)):
            continue
        try:
            if not is_call or text.count("$tmer") > 1:
                raise ValueError(f"{text[:40]!r} is no plain call of $tmer, and this file is read as data, never run")
            pairs, rest = _call(words, folder)
            if assignment:
                variables[assignment[1]] = pairs
                continue
            value, relative = _reference(rest, variables)
        except ValueError as cause:
            raise TableError(line, str(cause)) from None
        count += 1
        yield Listed(line, pairs + relative, Reaction(f"{group}_{count}", (), value * KCAL_PER_MOL, group=group))
