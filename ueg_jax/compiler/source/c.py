"""The syntax of C99, and the layout of a C file."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ueg_jax.compiler.source.language import Argument, Body, Language, Lines, Routine, comment_lines, in_rows, indented

_COUNT_MISSES = """\
/* How many values differ from those wanted, relative to the largest component at their point. */
static int count_misses(const char *label, int points, int width, const double *got, const double *wanted)
{{
    int misses = 0;
    for (int at = 0; at < points * width; at++) {{
        double scale = 0.0;
        for (int k = 0; k < width; k++)
            scale = fmax(scale, fabs(wanted[at - at % width + k]));
        if (!(fabs(got[at] - wanted[at]) <= {tolerance} * scale)) {{
            printf("%s[%d] is %.17g, not %.17g\\n", label, at, got[at], wanted[at]);
            misses++;
        }}
    }}
    return misses;
}}"""


class C(Language):
    LOGIC: ClassVar = {"and": "&&", "or": "||", "not": "!", "xor": "!=", "eq": "==", "ne": "!="}
    TRUTH = ("0", "1")

    def at_point(self, argument: Argument, component: int) -> str:
        width = len(argument.components)
        return f"{argument.name}[i]" if width == 1 else f"{argument.name}[{width} * i + {component}]"

    def finite(self, digits: str) -> str:
        return digits

    def special(self, which: str) -> str:
        return which.upper()

    def call(self, function: str, arguments: Sequence[str]) -> str:
        return f"{function}({', '.join(arguments)})"

    def compare(self, operator: str, left: str, right: str) -> str:
        return f"{left} {operator} {right}"

    def select(self, condition: str, yes: str, no: str) -> str:
        return f"{condition} ? {yes} : {no}"

    def element(self, array: str, index: str) -> str:
        return f"{array}[{index}]"

    def type_of(self, is_real: bool) -> str:
        return "double" if is_real else "int"

    def define(self, name: str, is_real: bool, value: str) -> Lines:
        return [f"const {self.type_of(is_real)} {name} = {value};"]

    def declare(self, name: str, is_real: bool, size: int) -> Lines:
        return [f"{self.type_of(is_real)} {name}{f'[{size}]' if size > 1 else ''};"]

    def assign(self, target: str, value: str) -> Lines:
        return [f"{target} = {value};"]

    def loop(self, index: str, count: int, body: Lines) -> Lines:
        return [f"for (int {index} = 0; {index} < {count}; {index}++) {{", *indented(body), "}"]

    def _signature(self, routine: Routine) -> Lines:
        arguments = ["size_t n", *(f"const double *{x.name}" for x in routine.inputs)]
        arguments += [f"double *{y.name}" for y in routine.outputs]
        return (f"void {routine.name}(" + ",\n        ".join(in_rows(arguments, 4)) + ")").splitlines()

    def _stores(self, argument: Argument, results: Sequence[str]) -> Lines:
        return [f"{self.at_point(argument, k)} = {result};" for k, result in enumerate(results)]

    def _over_points(self, point: Lines) -> Lines:
        return ["for (size_t i = 0; i < n; i++) {", *indented(point), "}"]

    def routine(self, routine: Routine, body: Body) -> Lines:
        unused = [f"(void) {x.name};" for x in routine.inputs if body.unread.issuperset(x.components)]
        point = self.read_inputs(routine, body) + body.lines
        results = iter(body.results)
        for argument in routine.outputs:
            stores = self._stores(argument, [next(results) for _ in argument.components])
            point += [f"if ({argument.name}) {{", *indented(stores), "}"]
        return [*self._signature(routine), "{", *indented(unused + self._over_points(point)), "}"]

    def _constant(self, name: str, values: Any) -> Lines:
        rows = in_rows([self.number(value) for value in values.ravel()], 4)
        return [f"static const double {name}[{values.size}] = {{", *indented([f"{row}," for row in rows]), "};"]

    def _self_test(self, routines: Sequence[Routine]) -> Lines:
        main = ["int misses = 0;"]
        for routine in routines:
            points, block = len(routine.inputs[0].sample), []
            for x in routine.inputs:
                block += self._constant(x.name, x.sample)
            for y in routine.outputs:
                block += [*self._constant(f"wanted_{y.name}", y.sample), f"double {y.name}[{y.sample.size}];"]
            block.append(f"{routine.name}({points}, {', '.join(x.name for x in routine.inputs + routine.outputs)});")
            for name, components, _ in routine.outputs:
                label = f'"{routine.name}: {name}"'
                block.append(f"misses += count_misses({label}, {points}, {len(components)}, {name}, wanted_{name});")
            main += ["{", *indented(block), "}"]
        main += [f'printf("{self.name}: self-test %s\\n", misses ? "FAILED" : "passed");', "return misses != 0;"]
        helper = _COUNT_MISSES.format(tolerance=self.TOLERANCE).splitlines()
        return ["#include <stdio.h>", "", *helper, "", "int main(void)", "{", *indented(main), "}"]

    def file(self, header: str, routines: Sequence[Routine], definitions: Sequence[Lines]) -> Lines:
        flag = f"{self.name.upper()}_SELF_TEST"
        header += (
            "\n\nAn output that is not wanted may be NULL. To check a compiler and its options, build this file alone "
            f"with them and -D{flag}, link it with -lm, and run it."
        )
        lines = ["/*", *(f" * {line}".rstrip() for line in comment_lines(header)), " */", ""]
        lines += ["#include <math.h>", "#include <stddef.h>", ""]
        for routine in routines:
            *first, last = self._signature(routine)
            lines += [*first, f"{last};"]
        for part in [*(self._constant(name, values) for name, values in self.tables.items()), *definitions]:
            lines += ["", *part]
        return [*lines, "", f"#ifdef {flag}", *self._self_test(routines), "#endif"]
