"""The order in which a point's steps run, with those on arrays of one length gathered into loops.

    z = matvec(W, x);  a = z + b;  h = tanh(a);  y = collect(h0 + h1 + ...)

are three stages: the product; one loop over the elements, in which `a` needs no array; and the sum.
"""

import collections
from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from ueg_jax.compiler.program import Program
from ueg_jax.compiler.stand_ins import where_read
from ueg_jax.compiler.steps import ON_ARRAYS, Fact, Step

# A branch keeps the work around it from overlapping, and a wrong guess of the processor costs some tens of steps.
_SHORTEST_BRANCH = 80
_ALMOST_ALL = 0.9  # of the work
_EXTREME = 1e8
_CYCLES = {"mul": 4, "add": 3, "sub": 3, "div": 14, "sqrt": 20, "convert_element_type": 3, "bitcast_convert_type": 0}


class Stage(NamedTuple):
    """Steps on scalars (`length` 1), a loop over `length` elements, or one step that mixes elements (`length` 0)."""

    length: int
    steps: list[int]
    kept: list[int]  # those that are read after the stage


class Branch(NamedTuple):
    """Work that matters only where a fact holds, and that a tile without such a point can skip."""

    fact: Fact
    parts: list["Stage | Branch"]
    kept: list[int]  # the steps that are read after it


def _read_by(steps: Sequence[Step], readers: Iterable[int]) -> set[int]:
    return {j for i in readers for j in steps[i].operands}


def _stages(steps: Sequence[Step], body: Sequence[int], read_later: Set[int]) -> list[Stage]:
    depth: dict[int, int] = {}  # the longest chain of mixing steps that leads to a step
    groups = collections.defaultdict(list)
    for i in body:
        mixes = steps[i].operation in ON_ARRAYS
        depth[i] = max(depth.get(j, 0) for j in steps[i].operands) + mixes
        place = (depth[i], 0, i) if mixes else (depth[i], steps[i].size, 0)
        groups[place].append(i)

    ordered = []
    for (_, length, _), members in sorted(groups.items(), reverse=True):
        ordered.append(Stage(length, members, kept=[i for i in members if i in read_later]))
        read_later |= _read_by(steps, members)
    return ordered[::-1]


def stages(program: Program) -> list[Stage]:
    """The body in stages. Each step runs as soon as the mixing steps that it depends on have."""
    return _stages(program.steps, program.body, frozenset(program.outputs))


def _is_usual(steps: Sequence[Step], fact: Fact) -> bool:
    """Whether it only says that a number is not at an end of its range, as the guards against 0 and infinity do."""
    step = steps[fact.condition]
    match step.operation:
        case "not":
            return _is_usual(steps, Fact(step.operands[0], not fact.is_true))
        case "or" | "and":
            enough = any if fact.is_true == (step.operation == "or") else all
            return enough(_is_usual(steps, Fact(j, fact.is_true)) for j in step.operands)
        case "eq" | "ne":
            return fact.is_true == (step.operation == "ne")
        case "lt" | "le" | "gt" | "ge" if (limit := steps[step.operands[1]].number) is not None:
            is_below = fact.is_true == (step.operation in ("lt", "le"))
            return limit > _EXTREME if is_below else abs(limit) < 1 / _EXTREME or limit < -_EXTREME
    return False


def _turns(steps: Sequence[Step], body: Sequence[int], guarded: Set[int]) -> list[list[int]]:
    """The steps in as few groups as their order allows, of which every other one is guarded, from the second on."""
    turn: dict[int, int] = {}
    for i in body:
        turn[i] = max(turn.get(j, 0) for j in steps[i].operands)
        turn[i] += turn[i] % 2 != (i in guarded)
    return [[i for i in body if turn[i] == k] for k in range(max(turn.values()) + 1)]


def with_branches(program: Program) -> list[Stage | Branch]:
    """The same, with the long stretches that only one side of a choice reads set apart."""
    steps, (holds, _) = program.steps, where_read(program)

    def work(body: Iterable[int]) -> int:
        return sum(steps[i].size for i in body)

    def pays(fact: Fact, body: list[int]) -> bool:
        """Work that is seldom skipped gets a branch only if nothing is left to overlap with it."""
        return work(body) >= (_ALMOST_ALL * whole if _is_usual(steps, fact) else _SHORTEST_BRANCH)

    whole = work(program.body)

    def arranged(body: list[int], read_later: Set[int], later: Set[int], settled: Set[Fact]) -> list[Stage | Branch]:
        """`later` are the steps that run after these, and `settled` the facts that need no branch here."""
        under = collections.defaultdict(list)
        for i in body:
            for fact in holds.get(i, settled) - settled:  # the case that a decided choice passes over has none
                under[fact].append(i)
        worthwhile = [fact for fact in sorted(under) if pays(fact, under[fact])]
        if not worthwhile:
            return [*_stages(steps, body, read_later)]
        fact = max(worthwhile, key=lambda fact: work(under[fact]))
        parts: list[Stage | Branch] = []
        for k, group in reversed(list(enumerate(_turns(steps, body, set(under[fact]))))):
            inner = arranged(group, read_later, later, settled | {fact})
            later |= set(group)
            if k % 2 and pays(fact, group) and fact.condition not in later:
                inner = [Branch(fact, inner, [i for i in group if i in read_later])]
            parts[:0] = inner
            read_later |= _read_by(steps, group) | {fact.condition}
        return parts

    return arranged(program.body, frozenset(program.outputs), frozenset(), frozenset())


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
