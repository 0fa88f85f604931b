"""Drops the choices that only keep NaN out of gradients. Once a program is differentiated, values can do without them.

where(c, 0, log(where(c, 1, x)))      becomes      where(c, 0, log(x))
"""

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Fact


def where_read(program: Program) -> tuple[dict[int, frozenset[Fact]], dict[int, bool]]:
    """For each step, the facts that are true wherever its value matters; and the selects that those facts decide."""
    steps = program.steps
    true_at: dict[int, frozenset[Fact]] = dict.fromkeys(program.outputs, frozenset())
    decided: dict[int, bool] = {}

    def read(operand: int, given: frozenset[Fact]) -> None:
        true_at[operand] = true_at[operand] & given if operand in true_at else given

    for i in reversed(program.body):
        if i not in true_at:
            continue
        condition, *cases = steps[i].operands
        if steps[i].operation != "select_n" or steps[condition].shape or steps[condition].dtype != bool:
            for operand in steps[i].operands:
                read(operand, true_at[i])
            continue
        facts = Fact(condition, False), Fact(condition, True)
        if known := [fact.is_true for fact in facts if fact in true_at[i]]:
            decided[i] = known[0]
            read(cases[known[0]], true_at[i])
        else:
            read(condition, true_at[i])
            for fact, case in zip(facts, cases, strict=False):
                read(case, true_at[i] | {fact})
    return true_at, decided


def drop_stand_ins(program: Program) -> Program:
    _, decided = where_read(program)

    def rule(i: int, operands: list[int]) -> int | None:
        return operands[1 + decided[i]] if i in decided else None

    return program.rewrite(Builder(final=True), rule)
