"""Moves constants and parameters out of products, to be multiplied together once instead of at every point.

The chain rule leaves such factors everywhere. With a parameter p:

    a = 2 · x;  b = p · y;  c = a · b;  d = 3 · c      becomes      c = x · y;  d = (6p) · c

Sums keep their order, and the factors that vary keep theirs.
"""

import math
from typing import Any, NamedTuple

from ueg_jax.compiler.bounds import vanishes
from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import MARKS, Rate, Step

_ARITHMETIC = ("add", "sub", "neg", "mul", "integer_pow")
_LARGEST = 2.0**12  # a larger factor, or a smaller one than its reciprocal, may be there to keep a product in range


class _Scaled(NamedTuple):
    """number × uniform × base. The last two are steps, and None stands for 1."""

    number: float = 1.0
    uniform: int | None = None
    base: int | None = None


def _is_moderate(number: float) -> bool:
    return 1 / _LARGEST <= abs(number) <= _LARGEST


class _Algebra:
    """Arithmetic on `_Scaled` values of one dtype, which adds steps only for what cannot wait."""

    def __init__(self, builder: Builder, dtype: Any) -> None:
        self._builder, self._steps, self._dtype = builder, builder.steps, dtype

    def _add(self, operation: str, *operands: int, **params: int) -> int:
        return self._builder.add(operation, operands, self._dtype, **params)

    def _is_inverse_root(self, i: int, of: int) -> bool:
        """Whether step i is 1/√x for the step x = `of`, which is positive and finite."""
        step, (low, high, _) = self._steps[i], self._steps[of].bounds
        is_root = step.operation == "root" and step.operands == (of,) and step.params["n"] == -2
        return is_root and 0 < low <= high < math.inf

    def _product(self, a: int | None, b: int | None) -> int | None:
        if a is None or b is None:
            return b if a is None else a
        if self._is_inverse_root(b, of=a):
            return self._add("root", a, n=2)
        if self._is_inverse_root(a, of=b):
            return self._add("root", b, n=2)
        return self._add("mul", a, b)

    def of(self, i: int) -> _Scaled:
        step = self._steps[i]
        if step.number is not None and _is_moderate(step.number):
            return _Scaled(number=step.number)
        return _Scaled(uniform=i) if step.rate == Rate.UNIFORM else _Scaled(base=i)

    def multiplied_out(self, x: _Scaled) -> int:
        if x.number == -1 and x.uniform is None and x.base is not None:
            return self._add("neg", x.base)
        product = self._builder.constant(x.number, self._dtype)
        for factor in (x.uniform, x.base):
            if factor is not None:
                product = self._add("mul", product, factor)
        return product

    def times(self, a: _Scaled, b: _Scaled) -> _Scaled:
        product = _Scaled(a.number * b.number, self._product(a.uniform, b.uniform), self._product(a.base, b.base))
        return product if _is_moderate(product.number) else self.of(self.multiplied_out(product))

    def power(self, x: _Scaled, exponent: int) -> _Scaled:
        if exponent < 2:
            return x if exponent else _Scaled()
        half = self.power(x, exponent // 2)
        return self.times(self.times(half, half), self.power(x, exponent % 2))

    def _sum(self, a: _Scaled, b: _Scaled) -> int:
        """The step of a + b multiplied out, as a difference if that saves a negation."""
        if a.number < 0:
            a, b = b, a
        size_of_b = b._replace(number=abs(b.number))
        return self._add("sub" if b.number < 0 else "add", self.multiplied_out(a), self.multiplied_out(size_of_b))

    def plus(self, a: _Scaled, b: _Scaled) -> _Scaled:
        if a.base is None or b.base is None:
            return self.of(self._sum(a, b))
        if a.base == b.base:  # 2x + px = (2 + p) x
            scale = self._sum(a._replace(base=None), b._replace(base=None))
            return self.times(self.of(scale), self.of(a.base))

        def divides(x: _Scaled, y: _Scaled) -> bool:
            return x.uniform in (None, y.uniform)

        if not divides(a, b) or (a.uniform == b.uniform and abs(b.number) == 1):
            a, b = b, a
        if not divides(a, b):
            return self.of(self._sum(a, b))
        # 2px + 6py = 2p (x + 3y), which is one fused multiply-add
        b_over_scale = _Scaled(b.number / a.number, None if a.uniform == b.uniform else b.uniform, b.base)
        return a._replace(base=self._sum(_Scaled(base=a.base), b_over_scale))

    def apply(self, step: Step, operands: list[_Scaled]) -> _Scaled:
        first, last = operands[0], operands[-1]
        negated_last = last._replace(number=-last.number)
        match step.operation:
            case "neg":
                return negated_last
            case "add":
                return self.plus(first, last)
            case "sub":
                return self.plus(first, negated_last)
            case "mul":
                return self.times(first, last)
        return self.power(first, step.params["y"])


def drop_marks(program: Program) -> Program:
    """The program without the marks that only autodiff reads. The result must not be differentiated."""

    def rule(i: int, operands: list[int]) -> int | None:
        return operands[0] if program.steps[i].operation in MARKS else None

    return program.rewrite(Builder(), rule)


def gather_scales(program: Program) -> Program:
    """The program with its constant and uniform factors hoisted out of products. It must not be differentiated."""
    program = drop_marks(program)
    steps, builder = program.steps, Builder()
    arithmetic = {i for i in program.body if steps[i].operation in _ARITHMETIC and steps[i].real and not steps[i].shape}
    read_whole = set(program.outputs)
    for i in program.needed:
        if i not in arithmetic:
            read_whole.update(steps[i].operands)

    whole: dict[int, int] = {}
    scaled: dict[int, _Scaled] = {}
    for i in program.needed:
        step = steps[i]
        if i not in arithmetic:
            whole[i] = builder.copy(step, [whole[j] for j in step.operands])
        elif vanishes(steps, step):
            whole[i] = builder.constant(0, step.dtype)
        else:
            algebra = _Algebra(builder, step.dtype)
            operands = [algebra.of(whole[j]) if j in whole else scaled[j] for j in step.operands]
            scaled[i] = algebra.apply(step, operands)
            if i in read_whole:
                whole[i] = algebra.multiplied_out(scaled[i])
    return program.finish(builder, whole)
