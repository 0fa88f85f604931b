"""A program as statements. A step that is read once goes into the expression that reads it, while lines stay short.

    a = x · y;  b = a + z;  c = log(b);  d = b · c      becomes      t1 = x * y + z;  t2 = t1 * log(t1)

Parentheses keep the order of every operation.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ueg_jax.compiler import schedule
from ueg_jax.compiler.elementary import write_out_for_libm
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.scales import gather_scales
from ueg_jax.compiler.source.language import Body, Language, Lines, Routine
from ueg_jax.compiler.steps import IN_LIBM, Element, Rate, Step, Unsupported

# How tightly an expression binds.
LOOSE, SUM, PRODUCT, ATOM = range(4)

_ARITHMETIC = {"add": ("+", SUM), "sub": ("-", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT)}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_FUNCTIONS = {*IN_LIBM, "abs", "sqrt", "cbrt", "floor", "ceil", "exp", "expm1", "log", "log1p", "tanh", "asin", "atan"}
_LONGEST_EXPRESSION = 84


class Expression(NamedTuple):
    text: str
    binding: int = ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


class Writer:
    """Writes the body of one routine."""

    def __init__(self, routine: Routine, language: Language) -> None:
        self._program = program = self._written_out(gather_scales(routine.program))
        self._steps, self._language = program.steps, language
        self._numbers = itertools.count(1)
        self._readers = collections.Counter(program.outputs)
        for i in program.body:
            self._readers.update(self._steps[i].operands)
        components = [component for argument in routine.inputs for component in argument.components]
        self._inputs = dict(zip(program.points, components, strict=True))
        # The expressions of the scalars and, within a loop, of the current element of its arrays.
        self._expressions = {i: Expression(name) for i, name in self._inputs.items()}
        self._arrays: dict[int, str] = {}

    def _written_out(self, program: Program) -> Program:
        return write_out_for_libm(program)

    def _is_real(self, i: int) -> bool:
        if self._steps[i].dtype not in (np.float64, bool):
            raise Unsupported(f"numbers of type {self._steps[i].dtype}")
        return self._steps[i].dtype == np.float64

    def _number(self, value: float) -> str:
        return self._language.number(value)

    def _array(self, i: int) -> str:
        step = self._steps[i]
        if step.rate != Rate.CONSTANT:
            return self._arrays[i]
        if not self._is_real(i):
            raise Unsupported("a constant array of truth values")
        return self._language.table(step.value)

    def _read(self, i: int, index: str = "k") -> Expression:
        step = self._steps[i]
        if i in self._expressions:
            return self._expressions[i]
        if step.shape:
            return Expression(self._language.element(self._array(i), index))
        if not self._is_real(i):
            return Expression(self._language.TRUTH[bool(step.value)])
        text = self._language.number(float(step.value))
        return Expression(text, LOOSE if text.startswith("-") else ATOM)

    def _on_reals(self, step: Step, operands: Sequence[Expression]) -> Expression | None:
        name, language, first, last = step.operation, self._language, operands[0], operands[-1]
        if name in _ARITHMETIC:
            symbol, binding = _ARITHMETIC[name]
            return Expression(f"{first.within(binding)} {symbol} {last.within(binding + 1)}", binding)
        if name == "neg":
            return Expression(f"-{first.within(ATOM)}", LOOSE)
        if name in _COMPARISONS:
            return Expression(language.compare(_COMPARISONS[name], first.within(SUM), last.within(SUM)), LOOSE)
        if name in _FUNCTIONS:
            return Expression(language.call("fabs" if name == "abs" else name, [x.text for x in operands]))
        return None

    def _on_truth_values(self, step: Step, operands: Sequence[Expression]) -> Expression | None:
        name, language = step.operation, self._language
        first, last = operands[0].within(ATOM), operands[-1].within(ATOM)
        if name == "select_n":
            return Expression(language.select(first, operands[-1].within(SUM), operands[1].within(SUM)), LOOSE)
        if name == "convert_element_type":
            return Expression(language.select(first, self._number(1), self._number(0)), LOOSE)
        if name == "not":
            return Expression(language.LOGIC[name] + first, LOOSE)
        if name in language.LOGIC:
            return Expression(f"{first} {language.LOGIC[name]} {last}", LOOSE)
        return None

    def _expression(self, i: int) -> Expression:
        step = self._steps[i]
        self._is_real(i)
        spell = self._on_reals if self._is_real(step.operands[0]) else self._on_truth_values
        expression = spell(step, [self._read(j) for j in step.operands])
        if expression is None:
            raise Unsupported(f"JAX's operation {step.operation!r}")
        return expression

    def _name(self, i: int) -> Lines:
        """Give a step's expression a variable, unless it is one."""
        if i not in self._expressions or self._expressions[i].text.isidentifier():
            return []
        name = f"{'t' if self._is_real(i) else 'c'}{next(self._numbers)}"
        lines = self._language.define(name, self._is_real(i), self._expressions[i].text)
        self._expressions[i] = Expression(name)
        return lines

    def _elementwise(self, stage: schedule.Stage) -> Lines:
        lines = []
        for i in stage.steps:
            if len(self._expression(i).text) > _LONGEST_EXPRESSION:
                for j in self._steps[i].operands:
                    lines += self._name(j)
            self._expressions[i] = self._expression(i)
            is_stored_at_once = stage.length > 1 and self._readers[i] == 1
            if self._readers[i] > 1 or (i in stage.kept and not is_stored_at_once):
                lines += self._name(i)
        return lines

    def _declare(self, i: int) -> Lines:
        step = self._steps[i]
        name = f"{'a' if step.shape else 't'}{next(self._numbers)}"
        if step.shape:
            self._arrays[i] = name
        else:
            self._expressions[i] = Expression(name)
        return self._language.declare(name, self._is_real(i), step.size)

    def _loop(self, stage: schedule.Stage) -> Lines:
        language = self._language
        declarations = [line for i in stage.kept for line in self._declare(i)]
        body = self._elementwise(stage)
        for i in stage.kept:
            body += language.assign(language.element(self._arrays[i], "k"), self._expressions[i].text)
        for i in stage.steps:
            del self._expressions[i]
        return declarations + language.loop("k", stage.length, body)

    def _sum(self, target: str, terms: Sequence[Element]) -> Lines:
        language, (source, _) = self._language, terms[0]
        if len(terms) > 2 and list(terms) == [(source, index) for index in range(len(terms))]:
            add = language.assign(target, f"{target} + {self._read(source).text}")
            return language.assign(target, self._number(0)) + language.loop("k", len(terms), add)
        first, *rest = (self._read(i, str(index)) for i, index in terms)
        lines = language.assign(target, first.text)
        for term in rest:
            lines += language.assign(target, f"{target} + {term.within(PRODUCT)}")
        return lines

    def _collect(self, i: int) -> Lines:
        step, lines = self._steps[i], self._declare(i)
        for index, row in enumerate(step.params["rows"]):
            lines += self._sum(self._read(i, str(index)).text, [(step.operands[k], at) for k, at in row])
        return lines

    def _matvec(self, i: int) -> Lines:
        language, lines = self._language, self._declare(i)
        (matrix, vector), layout = self._steps[i].operands, self._steps[i].params["matrix"]
        entry = f"j + {layout.rows} * k" if layout.transposed else f"{layout.columns} * j + k"
        target = self._read(i, "j").text
        add = language.assign(target, f"{target} + {self._read(matrix, entry).text} * {self._read(vector).text}")
        row = language.assign(target, self._number(0)) + language.loop("k", layout.columns, add)
        return lines + language.loop("j", layout.rows, row)

    def body(self) -> Body:
        lines = []
        for stage in schedule.stages(self._program):
            first = stage.steps[0]
            if stage.length:
                lines += self._elementwise(stage) if stage.length == 1 else self._loop(stage)
            elif self._steps[first].operation == "outer":
                raise Unsupported("a gradient in a matrix")
            else:
                lines += self._collect(first) if self._steps[first].operation == "collect" else self._matvec(first)
        unread = {name for i, name in self._inputs.items() if not self._readers[i]}
        return Body(lines, [self._read(i).text for i in self._program.outputs], unread)


def write(language: Language, header: str, routines: Sequence[Routine]) -> str:
    """The text of a source file. Raises `Unsupported` for a step that it cannot spell."""
    definitions = [language.routine(routine, Writer(routine, language).body()) for routine in routines]
    return "\n".join(language.file(header, routines, definitions)) + "\n"
