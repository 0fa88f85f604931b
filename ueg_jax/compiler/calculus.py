"""Forward and reverse mode on a `Program`.

    program       y = p · x
    tangent       dy = dp · x + p · dx          with the further inputs dp and dx
    transpose     p̄ = ȳ · x,  x̄ = ȳ · p        with the input ȳ in their place

JAX supplies the rule of each elementwise step, custom rules included. The three steps on arrays have theirs here.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.interpret import in_jax
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Element, Rate, Step
from ueg_jax.compiler.tracing import inline


@jax.custom_jvp
def _tanh(x: Array) -> Array:
    """tanh with its derivative as one factor. With JAX's own rule, each sweep through a network would recompute it."""
    return jnp.tanh(x)


_tanh.defjvps(lambda tangent, y, _: (1 - y**2) * tangent)


@functools.lru_cache(maxsize=4096)
def _rule_of_jax(
    kind: tuple[Any, ...], types: tuple[Any, ...], active: tuple[int, ...], reverse: bool, x64: bool
) -> Any:
    """The jaxpr from a step's operands and its `active` operands' tangents to its tangent, or the transpose."""
    operation, dtype, shape, bind, params = kind
    step = Step(operation, (), Rate.POINT, dtype, shape, dict(params), bind)

    def rule(operands: list[Any], seeds: list[Any]) -> Any:
        def of_active(*values: Any) -> Any:
            changed = list(operands)
            for position, value in zip(active, values, strict=True):
                changed[position] = value
            return _tanh(*changed) if operation == "tanh" else in_jax(step, changed)

        at = [operands[position] for position in active]
        return jax.vjp(of_active, *at)[1](*seeds) if reverse else jax.jvp(of_active, at, seeds)[1]

    operands = [jax.ShapeDtypeStruct(*shape_and_dtype) for shape_and_dtype in types]
    seeds = [jax.ShapeDtypeStruct(shape, dtype)] if reverse else [operands[position] for position in active]
    return jax.make_jaxpr(rule)(operands, seeds)


class Sweep:
    """Builds a program's values anew and, next to them, the derivatives with respect to some of its inputs."""

    def __init__(self, program: Program, inputs: Sequence[int]) -> None:
        self.builder = Builder()
        self.values: dict[int, int] = {}
        self._steps = program.steps
        # The active steps, which depend on those inputs, each with the positions of its active operands.
        self._active: dict[int, tuple[int, ...]] = dict.fromkeys(inputs, ())
        for i in program.needed:
            step = program.steps[i]
            if step.operation == "stop_gradient" or not jnp.issubdtype(step.dtype, jnp.inexact):
                continue
            first = 1 if step.operation == "custom" else 0
            positions = tuple(k for k in range(first, len(step.operands)) if step.operands[k] in self._active)
            if positions:
                self._active[i] = positions

    def _operands(self, i: int) -> list[int]:
        return [self.values[j] for j in self._steps[i].operands]

    def copy(self, i: int) -> None:
        self.values[i] = self.builder.copy(self._steps[i], self._operands(i))

    def active_operands(self, i: int) -> list[int]:
        return [self._steps[i].operands[position] for position in self._active.get(i, ())]

    def _by_jax(self, i: int, seeds: Sequence[int], reverse: bool) -> list[int]:
        step = self._steps[i]
        kind = (step.operation, step.dtype, step.shape, step.bind, tuple(step.params.items()))
        types = tuple((self._steps[j].shape, self._steps[j].dtype) for j in step.operands)
        rule = _rule_of_jax(kind, types, self._active[i], reverse, jax.enable_x64.value)
        return inline(self.builder, rule, [*self._operands(i), *seeds])

    def push(self, i: int, tangents: Sequence[int]) -> int:
        """A step's tangent, from those of its active operands."""
        step, builder = self._steps[i], self.builder
        tangent_at = dict(zip(self._active[i], tangents, strict=True))
        if step.operation == "collect":
            zero = builder.constant(0, step.dtype)
            return builder.copy(step, [tangent_at.get(k, zero) for k in range(len(step.operands))])
        if step.operation in ("matvec", "outer"):  # the product rule
            terms = []
            for position, tangent in tangent_at.items():
                operands = self._operands(i)
                operands[position] = tangent
                terms.append(builder.copy(step, operands))
            return builder.add("add", terms, step.dtype) if len(terms) == 2 else terms[0]
        return self._by_jax(i, tangents, reverse=False)[0]

    def pull(self, i: int, cotangent: int) -> list[int]:
        """What a step's cotangent adds to those of its active operands."""
        pull_one = {"collect": self._pull_collect, "matvec": self._pull_matvec, "outer": self._pull_outer}
        if self._steps[i].operation in pull_one:
            return [pull_one[self._steps[i].operation](i, position, cotangent) for position in self._active[i]]
        return self._by_jax(i, [cotangent], reverse=True)

    def _pull_collect(self, i: int, position: int, cotangent: int) -> int:
        step = self._steps[i]
        readers: list[list[Element]] = [[] for _ in range(self._steps[step.operands[position]].size)]
        for target, row in enumerate(step.params["rows"]):
            for source, index in row:
                if source == position:
                    readers[index].append((cotangent, target))
        return self.builder.collect(readers, step.dtype)

    def _pull_matvec(self, i: int, position: int, cotangent: int) -> int:
        layout, (matrix, vector) = self._steps[i].params["matrix"], self._operands(i)
        if position == 1:
            return self.builder.matvec(layout.transpose(), matrix, cotangent)
        if layout.transposed:
            return self.builder.outer(layout.transpose(), vector, cotangent)
        return self.builder.outer(layout, cotangent, vector)

    def _pull_outer(self, i: int, position: int, cotangent: int) -> int:
        layout, (left, right) = self._steps[i].params["matrix"], self._operands(i)
        if position == 0:
            return self.builder.matvec(layout, cotangent, right)
        return self.builder.matvec(layout.transpose(), cotangent, left)

    def program(self, derivatives: dict[int, int], of: Sequence[int]) -> Program:
        outputs = []
        for i in of:
            step = self._steps[i]
            derivative = derivatives.get(i, self.builder.constant(0, step.dtype))
            outputs.append(self.builder.broadcast(derivative, step.size))
        return Program(self.builder.steps, outputs)


@functools.lru_cache(maxsize=256)
def tangent(program: Program, active: tuple[int, ...]) -> Program:
    """The program from the inputs, and then the tangents of those at the positions `active`, to the output tangents."""
    inputs = [program.inputs[position] for position in active]
    sweep = Sweep(program, inputs)
    for i in program.inputs:
        sweep.copy(i)
    tangents = {i: sweep.builder.copy(program.steps[i], []) for i in inputs}
    for i in program.needed:
        if i not in sweep.values:
            sweep.copy(i)
        if operands := sweep.active_operands(i):
            tangents[i] = sweep.push(i, [tangents[j] for j in operands])
    return sweep.program(tangents, program.outputs)


@functools.lru_cache(maxsize=256)
def transpose(program: Program, linear: tuple[int, ...], seeds: tuple[Rate | None, ...]) -> Program:
    """The program from the inputs not at the positions `linear`, and then the outputs' cotangents, to the cotangents
    of the linear inputs. `seeds` has the rate of each output's cotangent, or None where that is zero.
    """
    steps = program.steps
    inputs = [program.inputs[position] for position in linear]
    sweep = Sweep(program, inputs)
    builder = sweep.builder
    cotangents: dict[int, int] = {}

    def accumulate(i: int, term: int) -> None:
        cotangents[i] = builder.add("add", [cotangents[i], term], steps[i].dtype) if i in cotangents else term

    for i in program.needed:
        if i in inputs:  # a linear map has the same derivative everywhere, so take it at zero
            sweep.values[i] = builder.constant(0, steps[i].dtype)
        else:
            sweep.copy(i)
    for i, rate in zip(program.outputs, seeds, strict=True):
        if rate is not None:
            accumulate(i, builder.input(rate, steps[i].dtype, steps[i].shape))
    for i in reversed(program.needed):
        operands = sweep.active_operands(i)
        if i in cotangents and operands:
            for j, term in zip(operands, sweep.pull(i, cotangents[i]), strict=True):
                accumulate(j, term)
    return sweep.program(cotangents, inputs)
