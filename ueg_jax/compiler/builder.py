"""Makes the steps of a program, and simplifies each as it comes.

a = x / y           r = reciprocal(y);  a = x · r
b = 1 · z / y       b = z · r
c = y ** (-2/3)     t = root(y, n=-3);  c = t²
d = x / y           a again
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ueg_jax.compiler import bounds
from ueg_jax.compiler.interpret import BY_NAME, Shaped, in_numpy
from ueg_jax.compiler.steps import Element, Matrix, Rate, Step, flat

_NEUTRAL = {"add": 0, "sub": 0, "or": 0, "mul": 1, "div": 1}
_COMMUTATIVE = ("add", "mul", "or")
_ROOTS = {"sqrt": 2, "rsqrt": -2}


def _key(operation: str, operands: Sequence[int], dtype: Any) -> tuple[Any, ...]:
    return operation, np.dtype(dtype), *(sorted(operands) if operation in _COMMUTATIVE else operands)


class Builder:
    """Adds each distinct step once; nested derivatives repeat most of theirs many times. A step is named by its index.

    Unless it is `final`, it writes divisions and fractional powers as reciprocals and roots, which steps can share.
    """

    def __init__(self, final: bool = False) -> None:
        self.steps: list[Step] = []
        self.final = final
        self.inlined: dict[Any, list[int]] = {}  # the results of the calls that `tracing` has been through
        self._known: dict[Any, int] = {}

    def _append(self, key: Any, step: Step) -> int:
        self._known[key] = index = len(self.steps)
        self.steps.append(step)
        return index

    def input(self, rate: Rate, dtype: Any, shape: tuple[int, ...] = ()) -> int:
        return self._append(len(self.steps), Step("input", (), rate, np.dtype(dtype), shape))

    def constant(self, value: Any, dtype: Any) -> int:
        array = np.asarray(value, dtype)
        array = array.reshape(flat(array.size))
        key = (array.dtype, array.shape, array.tobytes())
        if key in self._known:
            return self._known[key]
        step = Step("constant", (), Rate.CONSTANT, array.dtype, array.shape, value=array)
        if step.real and step.number is not None:
            step = step._replace(bounds=bounds.of_constant(step.number, step.dtype))
        return self._append(key, step)

    def has(self, operation: str, operands: Sequence[int], dtype: Any) -> bool:
        """Whether this step, which its name alone defines, is there already."""
        return _key(operation, operands, dtype) in self._known

    def add(self, operation: str, operands: Sequence[int], dtype: Any, bind: Any = None, /, **params: Any) -> int:
        """Add a step that acts element by element, and return its index."""
        shape = max(self.steps[i].shape for i in operands)
        return self.add_shaped(operation, operands, dtype, shape, bind, **params)

    def add_shaped(
        self,
        operation: str,
        operands: Sequence[int],
        dtype: Any,
        shape: tuple[int, ...],
        bind: Any = None,
        /,
        **params: Any,
    ) -> int:
        """Add a step of any shape, with constant folding, and return its index or that of an equal step."""
        named = operation in BY_NAME or operation == "custom"
        identity = () if named else (bind, *params.items())
        key = _key(operation, operands, dtype) + identity
        if key in self._known:
            return self._known[key]
        rate = max((self.steps[i].rate for i in operands), default=Rate.CONSTANT)
        step = Step(operation, tuple(operands), rate, np.dtype(dtype), shape, params, bind)
        if rate == Rate.CONSTANT:
            return self.constant(in_numpy(step, [self.steps[i].value for i in operands]), dtype)
        if (simpler := self._simplified(step)) is not None:
            return simpler
        if rate == Rate.POINT and step.real:
            if not self.final and (simpler := self._canonicalized(step)) is not None:
                return simpler
            step = step._replace(bounds=bounds.of_step(self.steps, step))
        return self._append(key, step)

    def copy(self, step: Step, operands: Sequence[int]) -> int:
        """Add a step of another program, on these operands, and return its index."""
        match step.operation:
            case "input":
                return self.input(step.rate, step.dtype, step.shape)
            case "constant":
                return self.constant(step.value, step.dtype)
            case "collect":
                rows = [[(operands[k], index) for k, index in row] for row in step.params["rows"]]
                return self.collect(rows, step.dtype)
            case "matvec":
                return self.matvec(step.params["matrix"], *operands)
            case "outer":
                return self.outer(step.params["matrix"], *operands)
        if isinstance(step.bind, Shaped):
            return self.add_shaped(step.operation, operands, step.dtype, step.shape, step.bind, **step.params)
        return self.add(step.operation, operands, step.dtype, step.bind, **step.params)

    def _simplified(self, step: Step) -> int | None:
        """The step that x + 0, 1 · x, a select with a known condition and the like simplify to, or None."""
        first, last = step.operands[0], step.operands[-1]
        if step.operation == "convert_element_type" and self.steps[first].dtype == step.dtype:
            return first
        if step.operation in _NEUTRAL:
            if self.steps[last].number == _NEUTRAL[step.operation]:
                return first
            if self.steps[first].number == _NEUTRAL[step.operation] and step.operation in _COMMUTATIVE:
                return last
        if step.operation == "select_n" and (which := self.steps[first].number) is not None:
            return step.operands[1 + int(which)]
        return self.constant(False, step.dtype) if bounds.is_never_true(self.steps, step) else None

    def _canonicalized(self, step: Step) -> int | None:
        name, dtype, first, last = step.operation, step.dtype, step.operands[0], step.operands[-1]
        if name == "div":
            return self.add("mul", [first, self.add("reciprocal", [last], dtype)], dtype)
        if name == "integer_pow" and step.params["y"] == 1:
            return first
        if name == "integer_pow" and step.params["y"] < 0:
            return self.add(name, [self.add("reciprocal", [first], dtype)], dtype, y=-step.params["y"])
        if name in _ROOTS:
            return self.add("root", [first], dtype, n=_ROOTS[name])
        if name == "pow" and (exponent := self.steps[last].number) is not None and abs(exponent) < 4:
            return self._fractional_power(first, exponent, dtype)
        return None

    def _fractional_power(self, base: int, exponent: float, dtype: Any) -> int | None:
        """A power in halves, thirds or quarters, as a whole power of a root."""
        for n in (2, 3, 4):
            count = round(exponent * n)
            if count % n and abs(count / n - exponent) < 8 * np.finfo(dtype).eps:
                if n == 4:
                    base, n = self.add("root", [base], dtype, n=2), 2
                root = self.add("root", [base], dtype, n=n if count > 0 else -n)
                return self.add("integer_pow", [root], dtype, y=abs(count))
        return None

    def _origin(self, array: int, index: int) -> Element:
        """Where an element was first computed. A scalar's only index is 0."""
        step = self.steps[array]
        if not step.shape:
            return array, 0
        if step.operation == "constant":
            return self.constant(step.value[index], step.dtype), 0
        if step.operation == "collect" and len(row := step.params["rows"][index]) == 1:
            return step.operands[row[0][0]], row[0][1]
        return array, index

    def _collect(self, rows: Sequence[Sequence[Element]], dtype: Any) -> int:
        sources = list(dict.fromkeys(array for row in rows for array, _ in row))
        position = {array: k for k, array in enumerate(sources)}
        table = tuple(tuple((position[array], index) for array, index in row) for row in rows)
        return self.add_shaped("collect", sources, dtype, flat(len(rows)), rows=table)

    def collect(self, rows: Sequence[Sequence[Element]], dtype: Any) -> int:
        """An array with the sum of each row's elements: any slice, stack, transpose, broadcast or sum along an axis."""
        resolved = []
        for row in rows:
            origins = [self._origin(array, index) for array, index in row]
            terms = [element for element in origins if self.steps[element[0]].number != 0]
            resolved.append(terms or [(self.constant(0, dtype), 0)])
        source = resolved[0][0][0]
        if self.steps[source].shape:
            is_source = resolved == [[(source, index)] for index in range(self.steps[source].size)]
        else:
            is_source = all(row == [(source, 0)] for row in resolved)
        return source if is_source else self._collect(resolved, dtype)

    def broadcast(self, i: int, size: int) -> int:
        """Step i as an array of `size` elements: a scalar is broadcast."""
        step = self.steps[i]
        if step.size == size:
            return i
        if step.operation == "constant":
            return self.constant(np.full(size, step.value), step.dtype)
        return self._collect([[(i, 0)]] * size, step.dtype)

    def _matvec_by_elements(self, layout: Matrix, matrix: int, vector: int) -> int:
        dtype, (down, across) = self.steps[vector].dtype, layout.strides
        entries = sorted(np.ndindex(layout.rows, layout.columns), key=lambda at: at[0] * down + at[1] * across)
        repeated = self.collect([[(vector, column)] for _, column in entries], dtype)
        products = self.add("mul", [matrix, repeated], dtype)
        rows: list[list[Element]] = [[] for _ in range(layout.rows)]
        for index, (row, _) in enumerate(entries):
            rows[row].append((products, index))
        return self.collect(rows, dtype)

    def matvec(self, layout: Matrix, matrix: int, vector: int) -> int:
        if self.steps[matrix].rate == Rate.POINT:
            return self._matvec_by_elements(layout, matrix, vector)
        operands = [self.broadcast(matrix, layout.rows * layout.columns), self.broadcast(vector, layout.columns)]
        return self.add_shaped("matvec", operands, self.steps[vector].dtype, (layout.rows,), matrix=layout)

    def outer(self, layout: Matrix, left: int, right: int) -> int:
        """The matrix left_i right_j, stored row by row."""
        operands = [self.broadcast(left, layout.rows), self.broadcast(right, layout.columns)]
        return self.add_shaped(
            "outer", operands, self.steps[left].dtype, (layout.rows * layout.columns,), matrix=layout
        )
