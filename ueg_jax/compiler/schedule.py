"""The order in which the steps of a program run at one point. A step is known by its index in `program.steps`.

`stages` gathers the steps on arrays of one length into loops. For one layer of a network,

    z = matvec(W, x);  a = z + b;  h = tanh(a);  y = collect(h0 + h1 + ...)

it gives three stages: the product; one loop over the elements, in which `a` needs no array; and the sum.

`with_branches` also finds long work that only one side of a choice reads, so that a tile of points can skip it:

    c = n < 1;  u = long(n);  f = where(c, u, n)
    becomes
    c = n < 1;  if any(c): u = long(n);  f = where(c, u, n)

`interleaved` orders the steps within a stage, so that the processor can overlap independent chains.
"""

import collections
from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from ueg_jax.compiler.program import Program
from ueg_jax.compiler.stand_ins import where_read
from ueg_jax.compiler.steps import ON_ARRAYS, Fact, Step

# A branch keeps the work around it from overlapping, and a mispredicted one costs some tens of steps.
_SHORTEST_BRANCH = 80  # steps
_ALMOST_ALL = 0.9  # of a program's work
_EXTREME = 1e8  # a comparison with a number beyond this, or within its reciprocal of 0, is taken for a guard
_LATENCIES = {"mul": 4, "add": 3, "sub": 3, "div": 14, "sqrt": 20, "convert_element_type": 3, "bitcast_convert_type": 0}


class Stage(NamedTuple):
    """Steps on scalars (`length` 1), a loop over `length` elements, or one step that mixes elements (`length` 0)."""

    length: int
    steps: list[int]
    kept: list[int]  # the steps that are read after the stage


class Branch(NamedTuple):
    """Work that matters only where a fact is true, and that a tile without such a point can skip."""

    fact: Fact
    parts: list["Stage | Branch"]
    kept: list[int]  # the steps that are read after the branch


def _operands_of(steps: Sequence[Step], readers: Iterable[int]) -> set[int]:
    return {j for i in readers for j in steps[i].operands}


def _work(steps: Sequence[Step], body: Iterable[int]) -> int:
    """The number of scalar operations in these steps."""
    return sum(steps[i].size for i in body)


def _stages(steps: Sequence[Step], body: Sequence[int], live_out: Set[int]) -> list[Stage]:
    """The stages of some steps. `live_out` are the steps that are read after them."""
    depth: dict[int, int] = {}  # the longest chain of mixing steps that leads to a step
    groups = collections.defaultdict(list)
    for i in body:
        mixes = steps[i].operation in ON_ARRAYS
        depth[i] = max(depth.get(j, 0) for j in steps[i].operands) + mixes
        place = (depth[i], 0, i) if mixes else (depth[i], steps[i].size, 0)  # a mixing step is a stage of its own
        groups[place].append(i)

    backwards = []
    for (_, length, _), members in sorted(groups.items(), reverse=True):
        backwards.append(Stage(length, members, kept=[i for i in members if i in live_out]))
        live_out |= _operands_of(steps, members)
    return backwards[::-1]


def stages(program: Program) -> list[Stage]:
    """The body in stages. Each step runs as soon as the mixing steps that it depends on have."""
    return _stages(program.steps, program.body, frozenset(program.outputs))


def _is_likely(steps: Sequence[Step], fact: Fact) -> bool:
    """Whether a fact only says that a number is not at an end of its range, as a guard against 0 or infinity does."""
    step = steps[fact.condition]
    match step.operation:
        case "not":
            return _is_likely(steps, Fact(step.operands[0], not fact.is_true))
        case "or" | "and":
            enough = any if fact.is_true == (step.operation == "or") else all
            return enough(_is_likely(steps, Fact(j, fact.is_true)) for j in step.operands)
        case "eq" | "ne":
            return fact.is_true == (step.operation == "ne")
        case "lt" | "le" | "gt" | "ge" if (limit := steps[step.operands[1]].number) is not None:
            is_below = fact.is_true == (step.operation in ("lt", "le"))
            return limit > _EXTREME if is_below else abs(limit) < 1 / _EXTREME or limit < -_EXTREME
    return False


def _alternating_groups(steps: Sequence[Step], body: Sequence[int], guarded: Set[int]) -> list[list[int]]:
    """The steps in as few groups as their dependencies allow. The groups with an odd index are the guarded steps."""
    group_of: dict[int, int] = {}
    for i in body:
        earliest = max(group_of.get(j, 0) for j in steps[i].operands)
        is_right_parity = earliest % 2 == (i in guarded)
        group_of[i] = earliest if is_right_parity else earliest + 1
    return [[i for i in body if group_of[i] == k] for k in range(max(group_of.values()) + 1)]


def with_branches(program: Program) -> list[Stage | Branch]:
    """The body in stages, with branches around the long stretches that only one side of a choice reads."""
    steps, whole_work = program.steps, _work(program.steps, program.body)
    facts_of, _ = where_read(program)  # what is true at every point where the value of a step matters

    def is_worth_a_branch(fact: Fact, body: list[int]) -> bool:
        """Work that is seldom skipped gets a branch only if nothing is left to overlap with it."""
        return _work(steps, body) >= (_ALMOST_ALL * whole_work if _is_likely(steps, fact) else _SHORTEST_BRANCH)

    def arrange(body: list[int], live_out: Set[int], later: Set[int], tried: Set[Fact]) -> list[Stage | Branch]:
        """Branch on the fact that guards most work, and then on others. `later` are the steps that run afterwards."""
        guarded_by = collections.defaultdict(list)
        for i in body:
            for fact in facts_of.get(i, tried) - tried:  # the unused side of a decided choice has no entry
                guarded_by[fact].append(i)
        candidates = [fact for fact in sorted(guarded_by) if is_worth_a_branch(fact, guarded_by[fact])]
        if not candidates:
            return [*_stages(steps, body, live_out)]

        fact = max(candidates, key=lambda fact: _work(steps, guarded_by[fact]))
        groups = _alternating_groups(steps, body, set(guarded_by[fact]))
        parts: list[Stage | Branch] = []
        for index, group in reversed(list(enumerate(groups))):  # backwards, to know what is read afterwards
            inner = arrange(group, live_out, later, tried | {fact})
            later |= set(group)
            is_guarded, has_its_condition = index % 2 == 1, fact.condition not in later
            if is_guarded and has_its_condition and is_worth_a_branch(fact, group):
                inner = [Branch(fact, inner, [i for i in group if i in live_out])]
            parts = inner + parts
            live_out |= _operands_of(steps, group) | {fact.condition}
        return parts

    return arrange(program.body, frozenset(program.outputs), frozenset(), frozenset())


def interleaved(steps: Sequence[Step], order: Sequence[int]) -> list[int]:
    """Put each step midway between its earliest and its latest possible time, so that independent chains overlap."""
    cycles = {i: _LATENCIES.get(steps[i].operation, 1) for i in order}
    before = dict.fromkeys(order, 0)  # the cycles on the longest chain that leads to a step
    after = dict.fromkeys(order, 0)  # and on the longest chain that starts from it
    for i in order:
        for j in steps[i].operands:
            if j in before:
                before[i] = max(before[i], before[j] + cycles[j])
    for i in reversed(order):
        for j in steps[i].operands:
            if j in after:
                after[j] = max(after[j], after[i] + cycles[j])
    return sorted(order, key=lambda i: before[i] - after[i])
