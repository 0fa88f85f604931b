"""Drops the choices that only keep NaN out of gradients. Once a program is differentiated, values can do without them.

where(c, 0, log(where(c, 1, x)))      becomes      where(c, 0, log(x))
"""

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Fact


def where_read(program: Program) -> tuple[dict[int, frozenset[Fact]], dict[int, bool]]:
    """For each step, what holds at every point where its value matters; and the choices which that decides."""
    steps = program.steps
    holds: dict[int, frozenset[Fact]] = dict.fromkeys(program.outputs, frozenset())
    decided: dict[int, bool] = {}

    def read(operand: int, given: frozenset[Fact]) -> None:
        holds[operand] = holds[operand] & given if operand in holds else given

    for i in reversed(program.body):
        if i not in holds:
            continue
        condition, *cases = steps[i].operands
        if steps[i].operation != "select_n" or steps[condition].shape or steps[condition].dtype != bool:
            for operand in steps[i].operands:
                read(operand, holds[i])
            continue
        facts = Fact(condition, False), Fact(condition, True)
        if known := [fact.is_true for fact in facts if fact in holds[i]]:
            decided[i] = known[0]
            read(cases[known[0]], holds[i])
        else:
            read(condition, holds[i])
            for fact, case in zip(facts, cases, strict=False):
                read(case, holds[i] | {fact})
    return holds, decided


def drop_stand_ins(program: Program) -> Program:
    _, decided = where_read(program)

    def rule(i: int, operands: list[int]) -> int | None:
        return operands[1 + decided[i]] if i in decided else None

    return program.rewrite(Builder(final=True), rule)
