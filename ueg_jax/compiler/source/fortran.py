"""Fortran 2008, in free form. The routines have C's calling convention, so that either language can call them."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ueg_jax.compiler.source.language import Argument, Body, Language, Lines, Routine, comment_lines, in_rows, indented

_INTRINSIC = {"fabs": "abs"} | {name: name for name in ("sqrt", "exp", "log", "tanh", "sin", "cos", "asin", "atan")}
_BITS = {"infinity": 0x7FF0 << 48, "nan": 0x7FF8 << 48}

_COUNT_MISSES = """\
! Count the values that differ from those wanted, relative to the largest component at their point.
subroutine count_misses(label, points, width, got, wanted, misses)
    character(*), intent(in) :: label
    integer, intent(in) :: points, width
    real(dp), intent(in) :: got(width, points), wanted(width, points)
    integer, intent(inout) :: misses
    integer :: i, k
    do i = 1, points
        do k = 1, width
            if (.not. abs(got(k, i) - wanted(k, i)) <= {tolerance} * maxval(abs(wanted(:, i)))) then
                print *, label, k, i, "is", got(k, i), "not", wanted(k, i)
                misses = misses + 1
            end if
        end do
    end do
end subroutine"""


def _dummy(argument: Argument, intent: str) -> str:
    width = len(argument.components)
    return f"real(dp), intent({intent}) :: {argument.name}({'n' if width == 1 else f'{width}, n'})"


def _continued(start: str, items: Sequence[str], end: str) -> Lines:
    return (start + ", &\n        ".join(in_rows(items, 5)) + end).splitlines()


class Fortran(Language):
    """Writes Fortran. With `preprocessed`, for a .F90 file, the self-test also has a main program behind a flag."""

    LOGIC: ClassVar = {"and": ".and.", "or": ".or.", "not": ".not. ", "xor": ".neqv.", "eq": ".eqv.", "ne": ".neqv."}
    TRUTH = (".false.", ".true.")

    def __init__(self, name: str, preprocessed: bool = False) -> None:
        super().__init__(name)
        self._preprocessed = preprocessed
        self._variables: dict[str, list[str]] = {}  # of the routine in the making, by type
        self._from_c: dict[str, int] = {}  # the functions that Fortran lacks, with their numbers of arguments
        self._specials: set[str] = set()

    def at_point(self, argument: Argument, component: int) -> str:
        return f"{argument.name}(i)" if len(argument.components) == 1 else f"{argument.name}({component + 1}, i)"

    def finite(self, digits: str) -> str:
        return f"{digits}_dp"

    def special(self, which: str) -> str:
        self._specials.add(which)
        return which

    def call(self, function: str, arguments: Sequence[str]) -> str:
        if function not in _INTRINSIC:
            self._from_c[function] = len(arguments)
        return f"{_INTRINSIC.get(function, f'c_{function}')}({', '.join(arguments)})"

    def compare(self, operator: str, left: str, right: str) -> str:
        if operator not in ("==", "!="):
            return f"{left} {operator} {right}"
        equal = f"{left} >= {right} .and. {left} <= {right}"  # compilers warn of == on reals
        return equal if operator == "==" else f".not. ({equal})"

    def select(self, condition: str, yes: str, no: str) -> str:
        return f"merge({yes}, {no}, {condition})"

    def element(self, array: str, index: str) -> str:
        return f"{array}({index})"

    def _add_variable(self, kind: str, name: str) -> None:
        if name not in self._variables.setdefault(kind, []):
            self._variables[kind].append(name)

    def define(self, name: str, is_real: bool, value: str) -> Lines:
        return self.declare(name, is_real, 1) + self.assign(name, value)

    def declare(self, name: str, is_real: bool, size: int) -> Lines:
        self._add_variable("real(dp)" if is_real else "logical", f"{name}(0:{size - 1})" if size > 1 else name)
        return []

    def assign(self, target: str, value: str) -> Lines:
        return [f"{target} = {value}"]

    def loop(self, index: str, count: int, body: Lines) -> Lines:
        self._add_variable("integer", index)
        return [f"do {index} = 0, {count - 1}", *indented(body), "end do"]

    def routine(self, routine: Routine, body: Body) -> Lines:
        unread = [x.name for x in routine.inputs if body.unread.issuperset(x.components)]
        unused = [f"associate (unused => {name}); end associate" for name in unread]
        point = self.read_inputs(routine, body) + body.lines
        results = iter(body.results)
        for argument in routine.outputs:
            point += [f"{self.at_point(argument, k)} = {next(results)}" for k in range(len(argument.components))]

        declarations = ["integer(c_size_t), value :: n", *(_dummy(x, "in") for x in routine.inputs)]
        declarations += [*(_dummy(y, "out") for y in routine.outputs), "integer(c_size_t) :: i"]
        for kind, names in self._variables.items():
            declarations += [f"{kind} :: {row}" for row in in_rows(names, 7)]
        self._variables = {}
        arguments = ["n", *(x.name for x in routine.inputs + routine.outputs)]
        start = _continued(
            f"pure subroutine {routine.name}(", arguments, f') &\n        bind(c, name="{routine.name}")'
        )
        loop = ["do i = 1, n", *indented(point), "end do"]
        return [*start, *indented([*declarations, "", *unused, *loop]), "end subroutine"]

    def _constant(self, name: str, values: Any) -> Lines:
        """Define a constant array by data statements, since one statement may not run over more than 255 lines."""
        lines = [f"real(dp) :: {name}(0:{values.size - 1})"]
        for start, row in zip(
            range(0, values.size, 3), in_rows(list(map(self.number, values.ravel())), 3), strict=True
        ):
            statement = f"data {name}({start}:{min(start + 3, values.size) - 1}) /"
            lines += [f"{statement} {row} /"] if len(name) < 24 else [f"{statement} &", f"    {row} /"]
        return lines

    def _self_test(self, routines: Sequence[Routine]) -> Lines:
        test = ["integer :: misses", "misses = 0"]
        for routine in routines:
            points, block = len(routine.inputs[0].sample), []
            for x in routine.inputs:
                block += self._constant(x.name, x.sample)
            for y in routine.outputs:
                block += [*self._constant(f"wanted_{y.name}", y.sample), f"real(dp) :: {y.name}({y.sample.size})"]
            arguments = [f"{points}_c_size_t", *(x.name for x in routine.inputs + routine.outputs)]
            block += _continued(f"call {routine.name}(", arguments, ")")
            for name, components, _ in routine.outputs:
                block.append(f'call count_misses("{routine.name}: {name}", &')
                block.append(f"    {points}, {len(components)}, {name}, wanted_{name}, misses)")
            test += ["block", *indented(block), "end block"]
        test += [f'if (misses > 0) error stop "{self.name}: self-test FAILED"']
        test += [f'print "(a)", "{self.name}: self-test passed"']
        helper = _COUNT_MISSES.format(tolerance=self.number(self.TOLERANCE)).splitlines()
        return [*helper, "", f"subroutine {self.name}_self_test()", *indented(test), "end subroutine"]

    def _interfaces(self) -> Lines:
        lines = []
        for function, count in sorted(self._from_c.items()):
            arguments = ", ".join("xy"[:count])
            lines.append(f'pure real(dp) function c_{function}({arguments}) bind(c, name="{function}")')
            lines += [*indented(["import :: dp", f"real(dp), value :: {arguments}"]), "end function"]
        return ["", "interface", *indented(lines), "end interface"] if lines else []

    def file(self, header: str, routines: Sequence[Routine], definitions: Sequence[Lines]) -> Lines:
        module, flag = f"{self.name}_module", f"{self.name.upper()}_SELF_TEST"
        program = [f"use {module}", f"call {self.name}_self_test()", "end"]
        header += (
            f"\n\nThe routines are in {module}, and n is an integer(c_size_t). To check a compiler and its options, "
        )
        if self._preprocessed:
            header += f"build this file alone with them and -D{flag}, and run it."
        else:
            header += f"build this file with them and the following main program, and run it.\n    {'; '.join(program)}"

        procedures = [line for part in [*definitions, self._self_test(routines)] for line in ("", *part)]
        tables = [line for name, values in self.tables.items() for line in ("", *self._constant(name, values))]
        top = ["use, intrinsic :: iso_c_binding, only: dp => c_double, c_int64_t, c_size_t", "implicit none", "private"]
        top += [f"public :: {name}" for name in (*(routine.name for routine in routines), f"{self.name}_self_test")]
        for which in sorted(self._specials):
            top.append(f"real(dp), parameter :: {which} = transfer({_BITS[which]}_c_int64_t, 1.0_dp)")
        lines = [f"! {line}".rstrip() for line in comment_lines(header)]
        lines += ["", f"module {module}", *indented(top + self._interfaces() + tables), "", "contains"]
        lines += [*indented(procedures), "", "end module"]
        return [*lines, "", f"#ifdef {flag}", *program, "#endif"] if self._preprocessed else lines
