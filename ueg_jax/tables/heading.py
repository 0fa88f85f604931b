"""Finding a page's header and its delimiter, for a table of any subject."""

import abc
import itertools
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from ueg_jax.tables.page import Page, is_blank, is_comment, is_number, row_delimiter, split, uncommented

MAX_PREAMBLE = 1_000


class Vocabulary(abc.ABC):
    """What the parser must know of a table's subject."""

    width = 0
    """The table has at least this many columns, even if its header names fewer."""

    @abc.abstractmethod
    def meanings(self, titles: Sequence[str]) -> Sequence[Hashable | None]:
        """What each title stands for, or None."""

    @abc.abstractmethod
    def is_header(self, titles: Sequence[str]) -> bool:
        """Whether the titles name the columns that a table cannot do without."""

    def score(self, titles: Sequence[str]) -> int:
        """How much of the titles is understood. It decides between readings of one line."""
        return sum(meaning is not None for meaning in self.meanings(titles))

    def join(self, words: list[str]) -> list[str]:
        """The titles of a header that was split at spaces."""
        return words

    def is_label(self, line: str) -> bool:
        """Whether a line is a block's title, even if it contains a number."""
        return False


class Heading(NamedTuple):
    titles: list[str]
    delimiter: str
    indices: tuple[int, ...]  # of its lines on the page: one, two for a stacked header, or none


def readings(page: Page, index: int, vocabulary: Vocabulary) -> Iterator[Heading]:
    """The ways to split a line into titles."""
    line = uncommented(page.lines[index])
    for delimiter in page.delimiters:
        cells = [cell.strip() for cell in split(line, delimiter)[0]]
        if delimiter != " " or '"' in line:
            yield Heading(cells, delimiter, (index,))
        if delimiter == " ":
            yield Heading(vocabulary.join(cells[:100]), " ", (index,))
            yield Heading(re.split(r"\s{2,}|\t", line.partition("#")[0].strip()), " ", (index,))


def _stacked(upper: Heading, lower: Heading, vocabulary: Vocabulary) -> Heading | None:
    """Two lines as one header: a title above a group of columns, or pandas' line for the name of the index."""
    indices = upper.indices + lower.indices
    if upper.delimiter == " ":
        return None if vocabulary.is_header(lower.titles) else Heading(lower.titles + upper.titles, " ", indices)
    if sum(map(bool, upper.titles)) == 1 and vocabulary.is_label(" ".join(upper.titles)):
        return None
    if len(upper.titles) != len(lower.titles) or sum(map(bool, lower.titles)) < 2:
        return None
    titles, group = [], ""
    for above, below in zip(upper.titles, lower.titles, strict=True):
        group = above or (group if below else "")
        titles.append(below if group == below else f"{group} {below}".strip())
    return Heading(titles, upper.delimiter, indices)


def has_index(header: str, row: str) -> bool:
    """Whether a row starts with a printed data frame's index: a whole number, to the left of every title."""
    label = re.match(r'\s*\d+(?=\s)|"\d+"', row)
    return label is not None and (row[0] == '"' or label.end() <= len(header) - len(header.lstrip()))


def _fits(heading: Heading, page: Page, row: str) -> bool:
    cells, width = split(row, heading.delimiter, len(heading.titles))[0], len(heading.titles)
    if heading.delimiter != " ":
        return min(len(cells), width) > 1 and not "".join(cells[width:]).strip()
    return len(cells) == width or (len(cells) == width + 1 and has_index(page.lines[heading.indices[0]], row))


def _named(page: Page, index: int, previous: int | None, vocabulary: Vocabulary) -> Iterator[Heading]:
    """The headers that end at a line. Two lines count as one header only if they say more than either alone."""
    lowers = list(readings(page, index, vocabulary))
    yield from (heading for heading in lowers if vocabulary.is_header(heading.titles))
    if previous is None:
        return
    if row_delimiter(page.lines[index], page.delimiters):
        lowers = [heading for heading in lowers if vocabulary.is_header(heading.titles)]
    for upper, lower in itertools.product(readings(page, previous, vocabulary), lowers):
        both = _stacked(upper, lower, vocabulary) if upper.delimiter == lower.delimiter else None
        if both and vocabulary.is_header(both.titles):
            alone = [vocabulary.score(x.titles) for x in (upper, lower) if vocabulary.is_header(x.titles)]
            if vocabulary.score(both.titles) > max(alone, default=0):
                yield both


def _by_shape(page: Page, used: list[int], vocabulary: Vocabulary) -> Heading | None:
    """The line above the first rows of numbers that has as many cells. Without one, the columns have no titles."""
    delimiters = {i: row_delimiter(page.lines[i], page.delimiters) for i in used if not is_comment(page.lines[i])}
    rows = [i for i, delimiter in delimiters.items() if delimiter]
    if not rows:
        return None
    first = next((i for i, below in itertools.pairwise(delimiters) if delimiters[i] and delimiters[below]), rows[0])
    row, delimiter = page.lines[first], delimiters[first] or " "
    width = len(split(row, delimiter)[0])
    found = []
    for index in [i for i in reversed(used) if i < first][:5]:
        line = uncommented(page.lines[index])
        if not vocabulary.is_label(line) and not row_delimiter(line, [delimiter]):
            found += [x for x in readings(page, index, vocabulary) if x.delimiter == delimiter and _fits(x, page, row)]
    return max(found, key=lambda x: vocabulary.score(x.titles), default=Heading([""] * width, delimiter, ()))


def find_heading(page: Page, vocabulary: Vocabulary) -> Heading | None:
    """The last header before the numbers. One in a comment, as NumPy writes it, comes second. None if no table."""
    used = [i for i, line in enumerate(page.lines[:MAX_PREAMBLE]) if not is_blank(line)]
    found: list[Heading] = []
    first_row = None
    for previous, index in zip([None, *used], used, strict=False):
        line = page.lines[index]
        starts_with_number = is_number(re.split(r"[\s,;|]+", line.strip(' \t,;|"'))[0].strip('"'))
        here = [] if starts_with_number else list(_named(page, index, previous, vocabulary))
        if found and not here and not is_comment(line) and row_delimiter(line, page.delimiters):
            first_row = line
            break
        found += here
    if not found:
        return _by_shape(page, used, vocabulary)

    def merit(heading: Heading) -> tuple[bool, bool, int, int]:
        fits, last = first_row is None or _fits(heading, page, first_row), heading.indices[-1]
        return fits, not is_comment(page.lines[last]), last, vocabulary.score(heading.titles)

    return max(found, key=merit)
