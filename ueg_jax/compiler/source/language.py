"""What a source file consists of, and what a language has to spell."""

import abc
import math
import textwrap
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from ueg_jax.compiler.program import Program

Lines = list[str]


class Argument(NamedTuple):
    """An array with these components side by side at each point."""

    name: str
    components: tuple[str, ...]
    sample: Any  # its values at the points of the self-test, of shape (points, components)


class Routine(NamedTuple):
    """A function (n, *inputs, *outputs) that runs a program, whose parameters are all constants, at n points."""

    name: str
    inputs: list[Argument]
    outputs: list[Argument]
    program: Program


class Body(NamedTuple):
    """The statements at one point, and the expression of each output after them."""

    lines: Lines
    results: list[str]
    unread: set[str]  # the components of the inputs that it does not read


def comment_lines(text: str, width: int = 100) -> Lines:
    """Any text as lines that cannot end a comment, open one or run on, in C, Fortran or their preprocessor."""
    lines = []
    for line in text.split("\n"):
        line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
        for dangerous in ("*/", "/*", "??"):
            while dangerous in line:
                line = line.replace(dangerous, " ".join(dangerous))
        indent = " " * (len(line) - len(line.lstrip()) + 4 * line.startswith(" "))
        lines += textwrap.wrap(line, width, subsequent_indent=indent, break_on_hyphens=False) or [""]
    return [line + " ." if line.endswith("\\") else line for line in lines]


def indented(lines: Sequence[str]) -> Lines:
    return [f"    {line}" if line else "" for line in lines]


def in_rows(items: Sequence[str], count: int) -> Lines:
    """The items with commas between them, `count` to a line."""
    return [", ".join(items[start : start + count]) for start in range(0, len(items), count)]


class Language(abc.ABC):
    """One source file in the making. Arrays count from 0 in both languages."""

    LOGIC: ClassVar[dict[str, str]]
    TRUTH: ClassVar[tuple[str, str]]
    TOLERANCE = 1e-10
    """The tolerance of the self-test, relative to the largest component of an output at each point."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.tables: dict[str, Any] = {}

    def table(self, values: Any) -> str:
        """The name of a constant array."""
        for name, known in self.tables.items():
            if known.tobytes() == values.tobytes():
                return name
        name = f"{self.name}_w{len(self.tables) + 1}"
        self.tables[name] = values
        return name

    def number(self, value: float) -> str:
        """A real literal, with the fewest digits that give back the same bits."""
        if math.isfinite(value):
            return self.finite(repr(float(value)))
        return ("-" if value < 0 else "") + self.special("nan" if math.isnan(value) else "infinity")

    def read_inputs(self, routine: Routine, body: Body) -> Lines:
        """The lines that define a variable for each input component that the body reads at point i."""
        lines = []
        for argument in routine.inputs:
            for k, component in enumerate(argument.components):
                if component not in body.unread:
                    lines += self.define(component, True, self.at_point(argument, k))
        return lines

    @abc.abstractmethod
    def at_point(self, argument: Argument, component: int) -> str:
        """The expression for one component of an argument at point i."""

    @abc.abstractmethod
    def finite(self, digits: str) -> str: ...

    @abc.abstractmethod
    def special(self, which: str) -> str: ...

    @abc.abstractmethod
    def call(self, function: str, arguments: Sequence[str]) -> str:
        """The expression that calls a function of C's maths library."""

    @abc.abstractmethod
    def compare(self, operator: str, left: str, right: str) -> str:
        """The expression that compares two real numbers, given one of C's operators."""

    @abc.abstractmethod
    def select(self, condition: str, yes: str, no: str) -> str: ...

    @abc.abstractmethod
    def element(self, array: str, index: str) -> str: ...

    @abc.abstractmethod
    def define(self, name: str, is_real: bool, value: str) -> Lines:
        """The lines that define a scalar that does not change."""

    @abc.abstractmethod
    def declare(self, name: str, is_real: bool, size: int) -> Lines:
        """The lines that declare an array, or for size 1 a scalar, to be assigned to."""

    @abc.abstractmethod
    def assign(self, target: str, value: str) -> Lines: ...

    @abc.abstractmethod
    def loop(self, index: str, count: int, body: Lines) -> Lines: ...

    @abc.abstractmethod
    def routine(self, routine: Routine, body: Body) -> Lines:
        """The lines of a whole function. Call this straight after its body has been made."""

    @abc.abstractmethod
    def file(self, header: str, routines: Sequence[Routine], definitions: Sequence[Lines]) -> Lines:
        """The lines of the whole file, with the tables and the self-test."""
