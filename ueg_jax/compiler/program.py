"""A pointwise computation as a flat list of steps, sorted by how often each has to run."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.interpret import in_jax, in_numpy
from ueg_jax.compiler.steps import Rate, Step


class Program:
    """Steps from `parameters` and `points` to `outputs`, written for one point and so good for any number of them.

    All these are indices into `steps`. `prelude` and `body` list the steps that run once and at each point, and
    `shared` the values of the prelude that the body reads.
    """

    def __init__(self, steps: list[Step], outputs: Sequence[int]) -> None:
        self.steps, self.outputs = steps, list(outputs)
        self.inputs = [i for i, step in enumerate(steps) if step.operation == "input"]
        needed = {*outputs, *self.inputs}
        for i in reversed(range(len(steps))):
            if i in needed:
                needed.update(steps[i].operands)
        self.needed = sorted(needed)

        computed = [i for i in self.needed if steps[i].operands]
        self.parameters, self.points = self._at(Rate.UNIFORM, self.inputs), self._at(Rate.POINT, self.inputs)
        self.prelude, self.body = self._at(Rate.UNIFORM, computed), self._at(Rate.POINT, computed)
        read = set(outputs)
        for i in self.body:
            read.update(steps[i].operands)
        self.shared = self._at(Rate.UNIFORM, sorted(read))

    def _at(self, rate: Rate, indices: Sequence[int]) -> list[int]:
        return [i for i in indices if self.steps[i].rate == rate]

    def __repr__(self) -> str:
        return f"Program({len(self.body)} steps)"

    def finish(self, builder: Builder, new: dict[int, int]) -> "Program":
        """The program that a pass has built, given the `new` step for each output."""
        return Program(builder.steps, [builder.broadcast(new[i], self.steps[i].size) for i in self.outputs])

    def rewrite(self, builder: Builder, rule: Callable[[int, list[int]], int | None]) -> "Program":
        """A copy of the program in which rule(step, new operands) replaces each step, unless the rule returns None."""
        new: dict[int, int] = {}
        for i in self.needed:
            operands = [new[j] for j in self.steps[i].operands]
            replaced = rule(i, operands)
            new[i] = builder.copy(self.steps[i], operands) if replaced is None else replaced
        return self.finish(builder, new)

    def inline(self, builder: Builder, arguments: Sequence[int]) -> list[int]:
        """Add the steps to another program, with `arguments` as the inputs, and return the outputs' new indices."""
        new = dict(zip(self.inputs, arguments, strict=True))
        for i in self.needed:
            if i not in new:
                new[i] = builder.copy(self.steps[i], [new[j] for j in self.steps[i].operands])
        return [new[i] for i in self.outputs]

    def with_inputs(self, inputs: Sequence[int], rates: Sequence[Rate]) -> "Program":
        """The program that has these steps as its inputs, at these rates, and the steps that follow from them."""
        builder = Builder()
        new = {}
        for i, rate in zip(inputs, rates, strict=True):
            new[i] = builder.input(rate, self.steps[i].dtype, self.steps[i].shape)
        for i in self.needed:
            step = self.steps[i]
            if i not in new and step.operation != "input" and all(j in new for j in step.operands):
                new[i] = builder.copy(step, [new[j] for j in step.operands])
        return self.finish(builder, new)

    @functools.cached_property
    def without_prelude(self) -> "Program":
        """The body alone, whose parameters are this program's `shared`."""
        inputs = self.shared + self.points
        return self.with_inputs(inputs, [self.steps[i].rate for i in inputs])

    def run_prelude(self, parameters: Sequence[Any], concrete: bool) -> list[Any]:
        """The values of `shared`: in NumPy if the parameters are `concrete`, and otherwise in JAX."""
        run = in_numpy if concrete else in_jax
        values = {i: x.reshape(self.steps[i].shape) for i, x in zip(self.parameters, parameters, strict=True)}
        for i in self.prelude:
            step = self.steps[i]
            values[i] = run(step, [values.get(j, self.steps[j].value) for j in step.operands])
        return [values[i] for i in self.shared]

    def addends(self, i: int) -> list[int]:
        """Steps that add up to step i, with each outer product on its own.

        A back end sums those over the grid as matrix products, without forming them point by point.
        """
        if self.steps[i].operation != "add" or not self.steps[i].shape:
            return [i]
        left, right = self.steps[i].operands
        terms = self.addends(left) + self.addends(right)
        return terms if any(self.steps[j].operation == "outer" for j in terms) else [i]


class Call(NamedTuple):
    """A program as it is applied to grids.

    The operands are the program's parameters and, for its points, grids of one shape. A result is a grid, or else
    `summed` over the grid, as the gradient with respect to a parameter is. Under `vmap` every operand and result gains
    `batch_axes` leading axes, along which the computations are independent.
    """

    program: Program
    summed: tuple[bool, ...]
    batch_axes: int = 0

    @property
    def rates(self) -> list[Rate]:
        return [self.program.steps[i].rate for i in self.program.inputs]

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The parameters and the grids among the operands."""
        parameters = [x for x, rate in zip(operands, self.rates, strict=True) if rate == Rate.UNIFORM]
        grids = [x for x, rate in zip(operands, self.rates, strict=True) if rate == Rate.POINT]
        return parameters, grids
