"""A program's derivatives at each point, with the chain rule multiplied out in a cheap order.

The tangent program is a linear graph from the inputs' tangents to the outputs'. Its inner nodes are eliminated one by
one: each edge into a node is joined to each edge out of it. Forward mode is one such order and reverse mode another.
We mix them. Nodes with one source go first, so a function of one variable is differentiated in that variable alone.
Of the others the one with the fewest pairs of edges is next (Markowitz's rule), so a shared path is multiplied once.

    y = f(g(a) · b)      g′(a) forward, then f′ backward, and      ∂y/∂a = f′ · (b · g′),  ∂y/∂b = f′ · g

A network counts as one node, whose edges come from one pass backward through its layers.
"""

import collections
import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ueg_jax.compiler import calculus
from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Fact, Unsupported
from ueg_jax.compiler.weights import Weight, Weights


class Direction(NamedTuple):
    """The tangents of some inputs, by their positions among the points. If `relative`, as a share of their values."""

    rates: tuple[tuple[int, float], ...]
    relative: bool = False


_MOST_SWEEPS = 4  # backward through arrays, each of which costs about as much as their values


class _Graph:
    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self.into: dict[int, dict[int, Weight]] = collections.defaultdict(dict)
        self._out_of: dict[int, dict[int, None]] = collections.defaultdict(dict)

    def join(self, source: int, target: int, weight: Weight) -> None:
        if any(fact.opposite in weight.facts for fact in weight.facts):
            return
        edges = self.into[target]
        edges[source] = self._weights.plus(edges[source], weight) if source in edges else weight
        self._out_of[source][target] = None

    def _cost(self, node: int) -> tuple[bool, int]:
        sources, targets = len(self.into[node]), len(self._out_of[node])
        return sources > 1, sources * targets

    def _eliminate(self, node: int) -> list[int]:
        """Join each edge into the node to each edge out of it, remove the node, and return its neighbours."""
        before = self.into.pop(node)
        after = {target: self.into[target].pop(node) for target in self._out_of.pop(node)}
        for source in before:
            del self._out_of[source][node]
        if len(after) > 1:
            before = {source: self._weights.gathered(weight) for source, weight in before.items()}
        if len(before) > 1:
            after = {target: self._weights.gathered(weight) for target, weight in after.items()}
        for source, first in before.items():
            for target, second in after.items():
                self.join(source, target, self._weights.times(first, second))
        return [*before, *after]

    def eliminate(self, nodes: Sequence[int]) -> None:
        costs = {node: self._cost(node) for node in nodes}
        queue = sorted((cost, node) for node, cost in costs.items())
        while queue:
            cost, node = heapq.heappop(queue)
            if costs.get(node) != cost:
                continue
            del costs[node]
            for neighbour in self._eliminate(node):
                if neighbour in costs:
                    costs[neighbour] = self._cost(neighbour)
                    heapq.heappush(queue, (costs[neighbour], neighbour))


class _Linear:
    """The edges of a tangent program, with their weights as steps of the sweep's builder."""

    def __init__(self, program: Program, sweep: calculus.Sweep, weights: Weights) -> None:
        self._steps, self._sweep, self._weights = program.steps, sweep, weights
        self._sweeps = 0

    def _through_arrays(self, last: int) -> Iterator[tuple[int, Weight]]:
        steps, sweep = self._steps, self._sweep
        self._sweeps += 1
        if self._sweeps > _MOST_SWEEPS:
            raise Unsupported("many results of arrays")
        cotangents = {last: self._weights.one.scale}
        while pending := [i for i in cotangents if i == last or steps[i].shape]:
            i = max(pending)
            if steps[i].operation == "select_n":  # going backward would let in a NaN of the other branch
                raise Unsupported("a choice between arrays")
            for j, term in zip(sweep.active_operands(i), sweep.pull(i, cotangents.pop(i)), strict=True):
                if j in cotangents:
                    term = sweep.builder.add("add", [cotangents[j], term], steps[j].dtype)
                cotangents[j] = term
        for i, cotangent in cotangents.items():
            yield i, self._weights.of(cotangent)

    def edges_into(self, i: int) -> Iterator[tuple[int, Weight]]:
        step, active, weights = self._steps[i], self._sweep.active_operands(i), self._weights
        first, last = step.operands[0], step.operands[-1]
        if step.operation == "collect":
            yield from self._through_arrays(i)
            return
        for position, operand in enumerate(step.operands):
            if operand not in active:
                continue
            match step.operation:
                case "add" | "sub":
                    yield operand, weights.number(-1 if position and step.operation == "sub" else 1)
                case "neg":
                    yield operand, weights.number(-1)
                case "mul" if len(active) == 1:
                    yield operand, weights.of(self._sweep.values[first if position else last])
                case "select_n" if self._steps[first].dtype == bool:
                    fact = Fact(self._sweep.values[first], position == 2)
                    yield operand, weights.one._replace(facts=frozenset([fact]))
                case _:
                    raise Unsupported(f"{step.operation} in a tangent")


def slopes(program: Program, directions: Sequence[Direction]) -> Program:
    """The program that gives the outputs, and then the derivative of each output along each direction.

    The active inputs and the outputs are scalars of one type. Raises `Unsupported` if a tangent is more than sums,
    products, choices and a few networks.
    """
    first_point = len(program.parameters)
    active = tuple(sorted({first_point + position for direction in directions for position, _ in direction.rates}))
    linear = calculus.tangent(program, active)
    steps, count = linear.steps, len(program.inputs)
    tangents = dict(zip(active, linear.inputs[count:], strict=True))
    sweep = calculus.Sweep(linear, list(tangents.values()))
    builder, dtype = sweep.builder, steps[linear.outputs[0]].dtype
    for i in linear.inputs[:count]:
        sweep.copy(i)
    values = program.inline(builder, [sweep.values[i] for i in linear.inputs[:count]])

    weights = Weights(builder, dtype)
    graph, edges, nodes = _Graph(weights), _Linear(linear, sweep, weights), list(tangents.values())
    for i in linear.needed:
        if i in tangents.values() or sweep.active_operands(i):
            sweep.values[i] = builder.constant(0, steps[i].dtype)
            if steps[i].operands and not steps[i].shape:
                nodes.append(i)
                for source, weight in edges.edges_into(i):
                    graph.join(source, i, weight)
        elif i not in sweep.values:
            sweep.copy(i)

    # The directions and the results are nodes too, under numbers that no step has.
    sources, targets = range(-len(directions), 0), range(len(steps), len(steps) + len(values))
    for source, direction in zip(sources, directions, strict=True):
        for position, rate in direction.rates:
            size = weights.of(sweep.values[linear.points[position]]) if direction.relative else weights.one
            graph.join(source, tangents[first_point + position], weights.times(weights.number(rate), size))
    for target, i in zip(targets, linear.outputs, strict=True):
        graph.join(i, target, weights.one)
    graph.eliminate(nodes)
    zero = weights.number(0)
    found = [weights.step(graph.into[target].get(source, zero)) for target in targets for source in sources]
    return Program(builder.steps, values + found)


def derivatives(program: Program, directions: Sequence[Direction], order: int) -> tuple[list[tuple[int, ...]], Program]:
    """The program of one output's derivatives up to `order`, and for each the ascending numbers of its directions."""
    builder = Builder()
    inputs = [builder.copy(program.steps[i], []) for i in program.inputs]
    keys: list[tuple[int, ...]] = [()]
    table = dict(zip(keys, program.inline(builder, inputs), strict=True))
    for _ in range(order):
        found = slopes(Program(builder.steps, [table[key] for key in keys]), directions)
        longer = [(*key, k) for key in keys for k in range(len(directions))]
        step_of = dict(zip(longer, found.outputs[len(keys) :], strict=True))
        keys = [key for key in longer if list(key) == sorted(key)]
        table |= zip(keys, Program(found.steps, [step_of[key] for key in keys]).inline(builder, inputs), strict=True)
    return list(table), Program(builder.steps, list(table.values()))
