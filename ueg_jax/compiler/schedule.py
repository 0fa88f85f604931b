"""The order in which a point's steps run, with those on arrays of one length gathered into loops.

    z = matvec(W, x);  a = z + b;  h = tanh(a);  y = collect(h0 + h1 + ...)

are three stages: the product; one loop over the elements, in which `a` needs no array; and the sum.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import ON_ARRAYS, Step

_CYCLES = {"mul": 4, "add": 3, "sub": 3, "div": 14, "sqrt": 20, "convert_element_type": 3, "bitcast_convert_type": 0}


class Stage(NamedTuple):
    """Steps on scalars (`length` 1), a loop over `length` elements, or one step that mixes elements (`length` 0)."""

    length: int
    steps: list[int]
    kept: list[int]  # those that are read after the stage


def stages(program: Program) -> list[Stage]:
    """The body in stages. Each step runs as soon as the mixing steps that it depends on have."""
    steps = program.steps
    depth: dict[int, int] = {}  # the longest chain of mixing steps that leads to a step
    groups = collections.defaultdict(list)
    for i in program.body:
        mixes = steps[i].operation in ON_ARRAYS
        depth[i] = max(depth.get(j, 0) for j in steps[i].operands) + mixes
        place = (depth[i], 0, i) if mixes else (depth[i], steps[i].size, 0)
        groups[place].append(i)

    ordered = []
    read_later = set(program.outputs)
    for (_, length, _), members in sorted(groups.items(), reverse=True):
        ordered.append(Stage(length, members, kept=[i for i in members if i in read_later]))
        for i in members:
            read_later.update(steps[i].operands)
    return ordered[::-1]


def interleaved(steps: Sequence[Step], order: Sequence[int]) -> list[int]:
    """Each step midway between its earliest and its latest possible time, so that independent chains overlap."""
    cycles = {i: _CYCLES.get(steps[i].operation, 1) for i in order}
    before = dict.fromkeys(order, 0)  # the longest chain to a step
    after = dict.fromkeys(order, 0)  # and from it
    for i in order:
        for j in steps[i].operands:
            if j in before:
                before[i] = max(before[i], before[j] + cycles[j])
    for i in reversed(order):
        for j in steps[i].operands:
            if j in after:
                after[j] = max(after[j], after[i] + cycles[j])
    return sorted(order, key=lambda i: before[i] - after[i])
