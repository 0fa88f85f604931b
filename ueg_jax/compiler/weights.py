"""The weights on the edges of a linear graph, kept as products for as long as that can save a multiplication.

    (a · c) + (b · c)                  stays    (a + b) · c
    a · (b where m, and 0 elsewhere)   stays    (a · b) where m

The second also keeps the NaN of a branch that is not taken out of the result, whatever the order of multiplying.
"""

import collections
import functools
import itertools
from typing import Any, NamedTuple

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.steps import Fact, Rate


class Weight(NamedTuple):
    """scale × factors where all `facts` are true, and 0 elsewhere. Only the factors vary with the point."""

    scale: int
    factors: tuple[int, ...] = ()
    facts: frozenset[Fact] = frozenset()


class Weights:
    """Arithmetic on weights of one dtype."""

    def __init__(self, builder: Builder, dtype: Any) -> None:
        self._builder, self._steps, self._dtype = builder, builder.steps, dtype
        self.one = self.number(1)

    def number(self, value: float) -> Weight:
        return Weight(self._builder.constant(value, self._dtype))

    def of(self, i: int) -> Weight:
        return Weight(self.one.scale, (i,)) if self._steps[i].rate == Rate.POINT else Weight(i)

    def _multiply(self, a: int, b: int) -> int:
        return self._builder.add("mul", [a, b], self._dtype)

    def times(self, a: Weight, b: Weight) -> Weight:
        return Weight(self._multiply(a.scale, b.scale), a.factors + b.factors, a.facts | b.facts)

    def gathered(self, x: Weight) -> Weight:
        """The weight with its factors multiplied into at most one, preferring products that the program has."""
        factors = list(x.factors)
        while len(factors) > 1:
            known = (pair for pair in itertools.combinations(factors, 2) if self._builder.has("mul", pair, self._dtype))
            a, b = next(known, factors[:2])
            factors.remove(a)
            factors.remove(b)
            factors.insert(0, self._multiply(a, b))
        return x._replace(factors=tuple(factors))

    def _choose(self, fact: Fact, value: int, otherwise: int) -> int:
        cases = [otherwise, value] if fact.is_true else [value, otherwise]
        return self._builder.add("select_n", [fact.condition, *cases], self._dtype)

    def step(self, x: Weight) -> int:
        """The step that computes the value of a weight."""
        value = functools.reduce(self._multiply, self.gathered(x).factors, x.scale)
        for fact in sorted(x.facts):
            value = self._choose(fact, value, self.number(0).scale)
        return value

    def _conjunction(self, facts: frozenset[Fact]) -> int:
        def as_step(fact: Fact) -> int:
            return fact.condition if fact.is_true else self._builder.add("not", [fact.condition], bool)

        return functools.reduce(lambda a, b: self._builder.add("and", [a, b], bool), map(as_step, sorted(facts)))

    def plus(self, a: Weight, b: Weight) -> Weight:
        common = collections.Counter(a.factors) & collections.Counter(b.factors)
        shared = Weight(a.scale if a.scale == b.scale else self.one.scale, tuple(common.elements()), a.facts & b.facts)

        def rest(x: Weight) -> Weight:
            factors = tuple((collections.Counter(x.factors) - common).elements())
            return Weight(self.one.scale if x.scale == shared.scale else x.scale, factors, x.facts - shared.facts)

        a, b = rest(a), rest(b)
        for fact in sorted(a.facts):
            if fact.opposite in b.facts:  # the two cases of one choice
                a, b = a._replace(facts=a.facts - {fact}), b._replace(facts=b.facts - {fact.opposite})
                if not (a.facts and b.facts):
                    return self.times(self.of(self._choose(fact, self.step(a), self.step(b))), shared)
                a, b = a._replace(facts=a.facts | {fact}), b._replace(facts=b.facts | {fact.opposite})
        total = self.of(self._builder.add("add", [self.step(a), self.step(b)], self._dtype))
        if a.facts and b.facts:
            either = self._builder.add("or", [self._conjunction(a.facts), self._conjunction(b.facts)], bool)
            total = total._replace(facts=frozenset([Fact(either, True)]))
        return self.times(total, shared)
