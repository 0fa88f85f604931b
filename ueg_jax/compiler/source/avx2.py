"""C in which each routine has a second version for AVX2, which computes four points at a time.

    t2 = (t1 < 0.0) ? 0.0 : exp(t1)      becomes      t9 = (the steps of `exponential.exp`);  t2 = where(t1 < 0, 0, t9)

It is written in the vector types of GCC and Clang, because a compiler does not vectorize the plain loop by itself
without options that change its results. A routine chooses its version when it is called.
"""

import string
from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np

from ueg_jax.compiler import schedule
from ueg_jax.compiler.elementary import write_out
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.source.c import C
from ueg_jax.compiler.source.language import Argument, Body, Lines, Routine, in_rows, indented
from ueg_jax.compiler.source.statements import ATOM, LOOSE, Expression, Writer
from ueg_jax.compiler.stand_ins import drop_stand_ins
from ueg_jax.compiler.steps import COMPARISONS, Rate

_ROWS = 8  # the most rows of a matrix whose sums stay in registers together
_ON_INTEGERS = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_ON_INTEGERS |= {"shift_left": "<<", "shift_right_logical": ">>"}

# It does without <immintrin.h>, which declares names that a routine may have. The elementary functions rely on the
# order of their sums, so options that let a compiler reorder them select the plain version, or are overruled.
# Multiply-adds are fused under any options, as they are in `evaluate`, which is both faster and more accurate.
_PRELUDE = string.Template("""\
#if defined __x86_64__ && defined __linux__ && defined __SSE2_MATH__ && !defined __FAST_MATH__ \\
    && !defined ${NAME}_SCALAR && !defined __INTEL_COMPILER && !defined __INTEL_LLVM_COMPILER && !defined __PGI \\
    && (defined __clang__ ? __clang_major__ >= 12 : __GNUC__ >= 8 && __GCC_IEC_559 > 0)
#ifdef __clang__
#define ${NAME}_AVX2 __attribute__((target("avx2,fma"), noinline)) static
#define ${NAME}_ROUNDING _Pragma("clang fp contract(fast) reassociate(off)")
#else
#define ${NAME}_AVX2 __attribute__((target("avx2,fma"), noinline, optimize("fp-contract=fast"))) static
#define ${NAME}_ROUNDING
#endif
#define ${NAME}_INLINE __attribute__((target("avx2,fma"), always_inline, unused)) static inline

/* The values at four points. A truth value has all its bits set, or none. */
typedef double ${real} __attribute__((vector_size(32)));
typedef unsigned long long ${bits} __attribute__((vector_size(32)));
typedef long long ${name}_signed __attribute__((vector_size(32)));

${NAME}_INLINE ${real} ${name}_all(double x)
{
    const ${real} all = {x, x, x, x};
    return all;
}

${NAME}_INLINE ${real} ${name}_where(${bits} condition, ${real} yes, ${real} no)
{
    return (${real}) ((condition & (${bits}) yes) | (~condition & (${bits}) no));
}

${NAME}_INLINE ${real} ${name}_fabs(${real} x)
{
    return (${real}) ((${bits}) x & 0x7fffffffffffffffu);
}

${NAME}_INLINE ${real} ${name}_sqrt(${real} x)
{
    __asm__("vsqrtpd %0, %0" : "+x"(x));
    return x;
}

${NAME}_INLINE ${real} ${name}_floor(${real} x)
{
    __asm__("vroundpd {$$9, %0, %0|%0, %0, 9}" : "+x"(x));
    return x;
}

/* One component at four points. The last point of an array is repeated to fill the last vector. */
${NAME}_INLINE ${real} ${name}_load(const double *x, size_t width, const size_t *points)
{
    const ${real} values = {x[width * points[0]], x[width * points[1]], x[width * points[2]], x[width * points[3]]};
    return values;
}

${NAME}_INLINE void ${name}_store(double *y, size_t width, const size_t *points, ${real} values)
{
    y[width * points[0]] = values[0];
    y[width * points[1]] = values[1];
    y[width * points[2]] = values[2];
    y[width * points[3]] = values[3];
}
""")

_BY_LANE = string.Template("""\
${NAME}_INLINE ${real} ${name}_${function}(${parameters})
{
    for (int k = 0; k < 4; k++)
        x[k] = ${function}(${arguments});
    return x;
}
""")

# Both sides of a choice are computed, and the elementary functions take a subnormal number for 0.
_DISPATCH = string.Template("""\
#ifdef ${NAME}_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        /* Mask the exceptions and take subnormal numbers for 0. Then restore the caller's settings and flags. */
        const unsigned callers = __builtin_ia32_stmxcsr();
        __builtin_ia32_ldmxcsr((callers & 0x3f) | 0x9fc0);
        ${call};
        __builtin_ia32_ldmxcsr(callers);
        return;
    }
#endif""")


class _Vectors(C):
    """The syntax for four points at a time. Truth values and integers are both vectors of bits."""

    LOGIC: ClassVar = {"and": "&", "or": "|", "not": "~", "xor": "^", "ne": "^", "eq": "^ ~"}

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.real, self.bits = f"{name}_real", f"{name}_bits"
        self.words = {"name": name, "NAME": name.upper(), "real": self.real, "bits": self.bits}
        self._by_lane: dict[str, int] = {}  # the functions of the C library, with their numbers of arguments

    def at_point(self, argument: Argument, component: int) -> str:
        return f"{self.name}_load({argument.name} + {component}, {len(argument.components)}, points)"

    def call(self, function: str, arguments: Sequence[str]) -> str:
        if function not in ("all", "where", "fabs", "sqrt", "floor"):
            self._by_lane[function] = len(arguments)
        return super().call(f"{self.name}_{function}", arguments)

    def compare(self, operator: str, left: str, right: str) -> str:
        return f"({self.bits}) ({left} {operator} {right})"

    def select(self, condition: str, yes: str, no: str) -> str:
        return self.call("where", [condition, yes, no])

    def type_of(self, is_real: bool) -> str:
        return self.real if is_real else self.bits

    def _stores(self, argument: Argument, results: Sequence[str]) -> Lines:
        width = len(argument.components)
        return [f"{self.name}_store({argument.name} + {k}, {width}, points, {x});" for k, x in enumerate(results)]

    def _over_points(self, point: Lines) -> Lines:
        points = ", ".join(["i", *(f"i + {k} < n ? i + {k} : n - 1" for k in (1, 2, 3))])
        point = [f"const size_t points[] = {{{points}}};", *point]
        return ["for (size_t i = 0; i < n; i += 4) {", *indented(point), "}"]

    def prelude(self) -> Lines:
        """The types and the functions that the routines so far need."""
        parts = [_PRELUDE.substitute(self.words)]
        for function, count in sorted(self._by_lane.items()):
            parameters = ", ".join(f"{self.real} {x}" for x in "xy"[:count])
            arguments = ", ".join(f"{x}[k]" for x in "xy"[:count])
            parts.append(_BY_LANE.substitute(self.words, function=function, parameters=parameters, arguments=arguments))
        return [*"\n".join(parts).splitlines(), "#endif"]


class _VectorWriter(Writer):
    """Writes the steps that the package's own kernels run. The plain writer has refused what C cannot spell."""

    _language: _Vectors

    def _written_out(self, program: Program) -> Program:
        return drop_stand_ins(write_out(program))

    def _is_real(self, i: int) -> bool:
        return self._steps[i].dtype == np.float64

    def _number(self, value: float) -> str:
        return self._language.call("all", [self._language.number(value)])

    def _operand(self, i: int, index: str = "k") -> Expression:
        """A step beside an operator, where a constant may stay a scalar."""
        step = self._steps[i]
        if step.rate == Rate.CONSTANT and not self._is_real(i):
            bits = -int(step.value) if step.dtype == bool else int(step.value)
            return Expression(f"{bits % 2**64:#x}u")
        return super()._read(i, index)

    def _read(self, i: int, index: str = "k") -> Expression:
        """A step as a vector."""
        operand = self._operand(i, index)
        if self._steps[i].rate != Rate.CONSTANT:
            return operand
        if self._is_real(i):
            return Expression(self._language.call("all", [operand.text]))
        return Expression(f"({self._language.bits}) {self._number(0)} | {operand.text}", LOOSE)

    def _expression(self, i: int) -> Expression:
        step, language = self._steps[i], self._language
        name, operands = step.operation, [self._operand(j) for j in step.operands]
        first, last = operands[0].within(ATOM), operands[-1].within(ATOM)
        if name == "bitcast_convert_type":
            return Expression(f"({language.type_of(self._is_real(i))}) {first}", LOOSE)
        if name == "select_n":
            condition, no, yes = (self._read(j) for j in step.operands)
            if self._is_real(i):
                return Expression(language.select(condition.text, yes.text, no.text))
            return Expression(f"({first} & {last}) | (~{first} & {operands[1].within(ATOM)})", LOOSE)
        if self._steps[step.operands[0]].dtype == np.int64:
            if name == "eq":
                return Expression(language.compare("==", first, last), LOOSE)
            if name == "shift_right_arithmetic":
                return Expression(f"({language.bits}) (({language.name}_signed) {first} >> {last})", LOOSE)
            return Expression(f"{first} {_ON_INTEGERS[name]} {last}", LOOSE)
        if name in ("add", "sub", "mul", "div", *COMPARISONS) and self._is_real(step.operands[0]):
            return cast(Expression, self._on_reals(step, operands))
        return super()._expression(i)

    def _matvec(self, i: int) -> Lines:
        """Several rows share a loop, so that a multiply-add need not wait for the one before it."""
        language, lines = self._language, self._declare(i)
        (matrix, vector), layout = self._steps[i].operands, self._steps[i].params["matrix"]
        down, across = layout.strides
        together = max(count for count in range(1, _ROWS + 1) if layout.rows % count == 0)
        start, add, end = [], [], []
        for k in range(together):
            row, total = f"{together} * j + {k}", f"t{next(self._numbers)}"
            weight = self._operand(matrix, f"{down} * ({row}) + {across} * k").text
            start += language.declare(total, True, 1) + language.assign(total, self._number(0))
            add += language.assign(total, f"{total} + {weight} * {self._read(vector).text}")
            end += language.assign(self._read(i, row).text, total)
        rows = start + language.loop("k", layout.columns, add) + end
        return lines + language.loop("j", layout.rows // together, rows)

    def _elementwise(self, stage: schedule.Stage) -> Lines:
        return super()._elementwise(stage._replace(steps=schedule.interleaved(self._steps, stage.steps)))


def _starting_with(text: str, function: Lines) -> Lines:
    """The function with this text at the start of its body."""
    start = function.index("{") + 1
    return [*function[:start], *text.splitlines(), *function[start:]]


class CWithAVX2(C):
    """Writes each routine in both versions."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._vectors = _Vectors(name)
        self._vectors.tables = self.tables

    def routine(self, routine: Routine, body: Body) -> Lines:
        prefix, vectorized = self.name.upper(), routine._replace(name=f"{routine.name}_avx2")
        definition = self._vectors.routine(vectorized, _VectorWriter(vectorized, self._vectors).body())
        first, *rest = _starting_with(f"    {prefix}_ROUNDING", definition)
        arguments = in_rows(["n", *(x.name for x in routine.inputs + routine.outputs)], 7)
        call = f"{vectorized.name}(" + ",\n                ".join(arguments) + ")"
        plain = _starting_with(_DISPATCH.substitute(self._vectors.words, call=call), super().routine(routine, body))
        return [f"#ifdef {prefix}_AVX2", f"{prefix}_AVX2 {first}", *rest, "#endif", "", *plain]

    def file(self, header: str, routines: Sequence[Routine], definitions: Sequence[Lines]) -> Lines:
        header += (
            "\n\nBuilt by GCC or Clang for Linux on x86-64, each routine computes four points at a time if the "
            "processor that runs it has AVX2 and FMA. That needs no option beyond -O2, and "
            f"-D{self.name.upper()}_SCALAR leaves it out."
        )
        return super().file(header, routines, [self._vectors.prelude(), *definitions])
