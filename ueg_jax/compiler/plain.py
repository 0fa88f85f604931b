"""The back end for every platform: a program as ordinary JAX operations on whole grids."""

import functools
import operator
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler import interpret
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Step


class Values:
    """The steps' values on a grid. The elements of an array lie along a first axis, before those of the grid."""

    def __init__(self, program: Program, shared: Mapping[int, Array], grids: Sequence[Array]) -> None:
        self._steps, self._shared, self._like = program.steps, shared, grids[0]
        self._on_grid = dict(zip(program.points, grids, strict=True))
        self._compute(program.body)

    def _compute(self, body: Sequence[int]) -> None:
        for i in body:
            self._on_grid[i] = self._result(self._steps[i])

    def _uniform(self, i: int) -> Array:
        return self._shared.get(i, self._steps[i].value)

    def __getitem__(self, i: int) -> Array:
        """A step's value. A value that does not vary is broadcast over the grid when first read."""
        if i not in self._on_grid:
            step, value = self._steps[i], self._uniform(i)
            if step.shape:
                column = jnp.reshape(value, step.shape + (1,) * self._like.ndim)
                self._on_grid[i] = jnp.broadcast_arrays(column, self._like[None])[0]
            else:
                self._on_grid[i] = lax.full_like(self._like, value, step.dtype)
        return self._on_grid[i]

    def _result(self, step: Step) -> Array:
        if step.operation == "matvec":
            matrix, vector = step.operands
            return interpret.matvec(step.params["matrix"], self._uniform(matrix), self[vector])
        operands = [self[j] for j in step.operands]
        is_array = [bool(self._steps[j].shape) for j in step.operands]
        if step.operation == "collect":
            return interpret.collect(step.params["rows"], operands, is_array)
        if step.operation == "outer":
            return interpret.outer(*operands)
        if step.operation == "custom":
            return operands[0]
        if step.shape:
            columns = [x if array else x[None] for x, array in zip(operands, is_array, strict=True)]
            operands = jnp.broadcast_arrays(*columns)
        return interpret.elementwise(step, operands)

    def sum(self, i: int) -> Array:
        """A step's sum over the grid."""
        return self[i].sum(axis=range(len(self._steps[i].shape), self[i].ndim))


def run_prelude(program: Program, parameters: Sequence[Array]) -> dict[int, Array]:
    return dict(zip(program.shared, program.run_prelude(parameters, concrete=False), strict=True))


def run(program: Program, parameters: Sequence[Array], grids: Sequence[Array], summed: Sequence[bool]) -> list[Array]:
    """The outputs on the grid, or their sums over it where marked."""
    values = Values(program, run_prelude(program, parameters), grids)

    def total(i: int) -> Array:
        return functools.reduce(operator.add, map(values.sum, program.addends(i)))

    return [total(i) if is_sum else values[i] for i, is_sum in zip(program.outputs, summed, strict=True)]
