"""Replaces several tangents' passes forward through a network by one pass backward, which they share.

    dy₁ = c · (d ⊙ W t₁);  dy₂ = c · (d ⊙ W t₂)      becomes      g = Wᵀ (d ⊙ c);  dy₁ = g · t₁;  dy₂ = g · t₂

This serves where `slopes` does not, as for a local form in float32. Only the products of arrays change their order, so
the scalars on either side of a network keep the range that forward mode gives them.
"""

import collections
import functools
from collections.abc import Mapping, Set

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Rate, is_total


def _private_arrays(program: Program, readers: Mapping[int, Set[int]], total: int) -> set[int]:
    """The arrays that are computed for this step alone."""
    found = {total}
    for i in reversed(program.body):
        if program.steps[i].shape and i not in program.outputs and readers[i] <= found:
            found.add(i)
    return found - {total}


def _sum_backward(program: Program, builder: Builder, new: Mapping[int, int], array: int, private: Set[int]) -> int:
    """The sum of an array's elements, pulled back through the private steps that are linear."""
    steps, dtype = program.steps, program.steps[array].dtype

    def plus(a: int, b: int) -> int:
        return builder.add("add", [a, b], dtype)

    def times(a: int, b: int) -> int:
        return builder.add("mul", [a, b], dtype)

    cotangents, terms = {array: builder.constant(1, dtype)}, []
    while cotangents:
        i = max(cotangents)
        step, cotangent = steps[i], cotangents.pop(i)
        pulled = []
        if i in private:
            first, last = step.operands[0], step.operands[-1]
            if step.operation == "matvec":
                pulled = [(last, builder.matvec(step.params["matrix"].transpose(), new[first], cotangent))]
            elif step.operation == "mul" and (first in private) != (last in private):
                linear, factor = (first, last) if first in private else (last, first)
                pulled = [(linear, times(cotangent, new[factor]))]
            elif step.operation in ("add", "sub") and steps[first].shape == steps[last].shape:
                sign = builder.constant(1 if step.operation == "add" else -1, dtype)
                pulled = [(first, cotangent), (last, times(cotangent, sign))]
        if not pulled:
            product = times(cotangent, new[i])
            terms.append(builder.collect([[(product, k) for k in range(step.size)]], dtype))
        for j, term in pulled:
            cotangents[j] = plus(cotangents[j], term) if j in cotangents else term
    return functools.reduce(plus, terms)


def _multiply_adds(program: Program) -> int:
    products = [program.steps[i] for i in program.body if program.steps[i].operation == "matvec"]
    return sum(program.steps[step.operands[0]].size for step in products)


@functools.lru_cache(maxsize=256)
def share_backward_passes(program: Program) -> Program:
    """The program with shared passes backward if they save a quarter of its matrix products, or else itself."""
    steps, builder, before = program.steps, Builder(), _multiply_adds(program)
    if before == 0:
        return program
    readers = collections.defaultdict(set)
    for i in program.body:
        for j in steps[i].operands:
            readers[j].add(i)
    new: dict[int, int] = {}
    for i in program.needed:
        step = steps[i]
        new[i] = builder.copy(step, [new[j] for j in step.operands])
        if step.rate == Rate.POINT and step.real and is_total(steps, step):
            new[i] = _sum_backward(program, builder, new, step.operands[0], _private_arrays(program, readers, i))
    shared = program.finish(builder, new)
    return shared if _multiply_adds(shared) <= 0.75 * before else program
