"""Drops the choices that only keep NaN out of gradients. Once a program is differentiated, values can do without them.

where(c, 0, log(where(c, 1, x)))      becomes      where(c, 0, log(x))
"""

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program

_Facts = frozenset[tuple[int, int]]
"""Pairs of a condition's step and the value that it is known to have."""


def drop_stand_ins(program: Program) -> Program:
    steps = program.steps
    # Going backwards, find what holds at every point where a step's value matters.
    holds: dict[int, _Facts] = dict.fromkeys(program.outputs, frozenset())
    decided: dict[int, int] = {}

    def read(operand: int, given: _Facts) -> None:
        holds[operand] = holds[operand] & given if operand in holds else given

    for i in reversed(program.body):
        if i not in holds:
            continue
        condition, *cases = steps[i].operands
        if steps[i].operation != "select_n" or steps[condition].shape:
            for operand in steps[i].operands:
                read(operand, holds[i])
            continue
        known = [value for value in range(len(cases)) if (condition, value) in holds[i]]
        if known:
            decided[i] = known[0]
            read(cases[known[0]], holds[i])
        else:
            read(condition, holds[i])
            for value, case in enumerate(cases):
                read(case, holds[i] | {(condition, value)})

    def rule(i: int, operands: list[int]) -> int | None:
        return operands[1 + decided[i]] if i in decided else None

    return program.rewrite(Builder(final=True), rule)
