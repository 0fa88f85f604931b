"""A program on one tile of points, as the function

    @tile(buffers, scratch, row, start, repeated)

It takes the points from index `start` of the grids, with the shared values of `row`. The first `repeated` of them
belong to the tile before as well, and must not be added to a sum again.

A scalar step is a vector with a lane for each point. An array is as many vectors in the scratch memory, unless only the
loop that computes it reads it. Once all its readers have run, another array takes its place, so that the scratch memory
stays in the cache. The running totals of the sums are at the start of the scratch memory. A branch that no point of the
tile takes is skipped, and leaves values that no lane selects.
"""

import collections
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ueg_jax.compiler import schedule
from ueg_jax.compiler.cpu import matrices
from ueg_jax.compiler.cpu.machine import Machine
from ueg_jax.compiler.llvm import instructions
from ueg_jax.compiler.llvm.assembly import SCALAR_TYPES, Function, Module, Operand, literal
from ueg_jax.compiler.llvm.layout import Layout
from ueg_jax.compiler.steps import Rate, Unsupported, is_total

ALIGNMENT = 64
_INDEX = np.dtype(np.int32)


class Totals(NamedTuple):
    """The running totals of one sum: at this offset in the scratch memory, `width` for each of its elements."""

    output: int  # which of the layout's sums
    offset: int
    width: int


def buffer_address(f: Function, number: int) -> str:
    return f.let(f"load ptr, ptr {f.let(f'getelementptr ptr, ptr %buffers, i64 {number}')}, !invariant.load !0")


def _sum(f: Function, vectors: list[str], dtype: Any) -> str:
    """The sum of the vectors, added pairwise to keep the dependency chain short."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    first, second = _sum(f, vectors[:half], dtype), _sum(f, vectors[half:], dtype)
    return f.let(f"{'fadd' if dtype.kind == 'f' else 'add'} {f.vector(dtype)} {first}, {second}")


class Tile:
    def __init__(self, module: Module, machine: Machine, layout: Layout, lanes: int) -> None:
        self._machine, self._layout, self._steps, self._lanes = machine, layout, layout.program.steps, lanes
        signature = "internal void @tile(ptr %buffers, ptr noalias %scratch, i64 %row, i64 %start, i32 %repeated)"
        self._f = Function(module, signature, lanes)
        self._vectors: dict[int, str] = {}  # of the scalars, and within a loop of the current element of its arrays
        self._arrays: dict[int, str] = {}  # the addresses of those in the scratch memory
        self._shared = dict(zip(layout.program.shared, layout.shared_packing.offsets, strict=True))
        self.scratch_bytes = 0
        self._reads_left = collections.Counter(j for i in layout.program.body for j in self._steps[i].operands)
        self._reads_left.update(layout.program.outputs)
        self._free: dict[int, list[str]] = collections.defaultdict(list)  # addresses, by an array's bytes at one point

        self.totals: list[Totals] = []
        term_totals = [self._reserve_totals(k) for k, terms in enumerate(layout.terms) if terms]
        product_totals = [
            self._reserve_totals(k, min(matrices.shorter_side(self._steps[i]) for i in products) >= matrices.WIDE)
            for k, products in enumerate(layout.products)
            if products
        ]
        self.totals_bytes = self.scratch_bytes

        self._begin()
        for part in schedule.with_branches(layout.program):
            self._run(part, "splat (i1 1)")
        self._write_grids()
        for totals in term_totals:
            self._add_terms(totals)
        self._clear_repeated_factors()
        for totals in product_totals:
            self._add_products(totals)
        self._f.finish()

    def _reserve(self, count: int, dtype: Any) -> int:
        offset = self.scratch_bytes
        self.scratch_bytes += -(-count * dtype.itemsize // ALIGNMENT) * ALIGNMENT
        return offset

    def _reserve_totals(self, output: int, is_wide: bool = False) -> Totals:
        """Reserve scratch memory for the running totals of a sum: one register's width for each element.

        The gradient in a wide matrix has one number for each element, or it would not fit in the cache.
        """
        step = self._steps[self._layout.sums[output]]
        width = 1 if is_wide else min(self._lanes, self._machine.lanes(step.dtype))
        self.totals.append(Totals(output, self._reserve(step.size * width, step.dtype), width))
        return self.totals[-1]

    def _in_scratch(self, offset: int) -> str:
        return self._f.let_first(f"getelementptr i8, ptr %scratch, i64 {offset}")

    def _new_array(self, i: int) -> str:
        step = self._steps[i]
        free = self._free[step.size * step.dtype.itemsize]
        return free.pop() if free else self._in_scratch(self._reserve(step.size * self._lanes, step.dtype))

    def _release_operands(self, stage: schedule.Stage) -> None:
        """Free the memory of the arrays that this stage was the last to read."""
        for j in (j for i in stage.steps for j in self._steps[i].operands):
            self._reads_left[j] -= 1
            if self._reads_left[j] == 0 and j in self._arrays:
                self._free[self._steps[j].size * self._steps[j].dtype.itemsize].append(self._arrays.pop(j))

    def _slot(self, array: str, i: int, index: Operand) -> str:
        """The address of one element's vector in an array like step i."""
        return self._f.address(array, self._steps[i].dtype, self._f.index((index, self._lanes)))

    def _begin(self) -> None:
        f, layout = self._f, self._layout
        self._shared_rows = {}
        for k, (dtype, length) in enumerate(layout.shared_packing.lengths.items()):
            packed = buffer_address(f, layout.first_shared + k)
            self._shared_rows[dtype] = f.address(packed, dtype, f.index(("%row", length)))
        for k, i in enumerate(layout.program.points):
            dtype = self._steps[i].dtype
            self._vectors[i] = f.load(f.address(buffer_address(f, layout.first_input + k), dtype, "%start"), dtype)

    def _uniform_address(self, i: int) -> str:
        step = self._steps[i]
        if step.rate == Rate.CONSTANT:
            return self._f.module.table(step.value)
        return self._f.address(self._shared_rows[step.dtype], step.dtype, self._shared[i])

    def _read(self, i: int, index: Operand = 0) -> str:
        """The vector of a step, or of one element of it."""
        f, step = self._f, self._steps[i]
        if i in self._vectors:
            return self._vectors[i]
        if step.rate == Rate.POINT:
            return f.load(self._slot(self._arrays[i], i, index), step.dtype)
        if step.number is not None:
            return f"splat ({SCALAR_TYPES[step.dtype]} {literal(step.value, step.dtype)})"
        address = self._uniform_address(i)
        return f.load_splat(f.address(address, step.dtype, index) if step.shape else address, step.dtype)

    def _run_elementwise(self, order: list[int], index: Operand = 0) -> None:
        for i in schedule.interleaved(self._steps, order):
            step = self._steps[i]
            values = [self._read(j, index) for j in step.operands]
            self._vectors[i] = instructions.emit(self._f, step, [self._steps[j] for j in step.operands], values)

    def _run_branch(self, branch: schedule.Branch, live: str) -> None:
        f, mask = self._f, self._f.vector(np.dtype(bool))
        taken = f.let(f"xor {mask} {self._read(branch.fact.condition)}, splat (i1 {int(not branch.fact.is_true)})")
        live = f.let(f"and {mask} {live}, {taken}")
        scalars = [i for i in branch.kept if not self._steps[i].shape]
        with f.when(f.call("i1", f"llvm.vector.reduce.or.v{self._lanes}i1", (mask, live))) as results:
            for part in branch.parts:
                self._run(part, live)
            results += [(f.vector(self._steps[i].dtype), self._vectors[i]) for i in scalars]
        self._vectors.update({i: vector for i, (_, vector) in zip(scalars, results, strict=True)})

    def _run(self, stage: schedule.Stage | schedule.Branch, live: str) -> None:
        """Emit a stage or a branch. `live` masks the lanes that have taken all branches on the way here."""
        if isinstance(stage, schedule.Branch):
            self._run_branch(stage, live)
            return
        if stage.length == 1:
            self._run_elementwise(stage.steps)
        elif stage.length > 1:
            self._run_loop(stage)
        else:
            (i,) = stage.steps
            operation = self._steps[i].operation
            if operation == "outer":  # other than in a sum
                raise Unsupported(operation)
            run = self._run_matvec if operation == "matvec" else self._run_collect
            run(i)
        self._release_operands(stage)

    def _run_loop(self, stage: schedule.Stage) -> None:
        self._arrays.update({i: self._new_array(i) for i in stage.kept})
        with self._f.loop(stage.length) as index:
            self._run_elementwise(stage.steps, index)
            for i in stage.kept:
                self._f.store(self._vectors[i], self._slot(self._arrays[i], i, index), self._steps[i].dtype)
        for i in stage.steps:
            del self._vectors[i]

    def _total(self, i: int) -> str:
        """The sum of a long array. All such sums share one function, since layer normalization has many to compile."""
        size, dtype = self._steps[i].size, self._steps[i].dtype
        name = f"@total_{dtype.name}_{size}"
        f = Function(self._f.module, f"internal void {name}(ptr noalias %result, ptr %array)", self._lanes)
        elements = [f.load(f.address("%array", dtype, k * self._lanes), dtype) for k in range(size)]
        f.store(_sum(f, elements, dtype), "%result", dtype)
        f.finish()
        result = self._in_scratch(self._reserve(self._lanes, dtype))
        self._f.run(name, result, self._arrays[i])
        return self._f.load(result, dtype)

    def _run_collect(self, i: int) -> None:
        step = self._steps[i]
        if is_total(self._steps, step) and self._steps[step.operands[0]].size >= matrices.WIDE:
            self._vectors[i] = self._total(*step.operands)
            return
        if step.shape:
            self._arrays[i] = self._new_array(i)
        for target, row in enumerate(step.params["rows"]):
            vector = _sum(self._f, [self._read(step.operands[k], index) for k, index in row], step.dtype)
            if step.shape:
                self._f.store(vector, self._slot(self._arrays[i], i, target), step.dtype)
            else:
                self._vectors[i] = vector

    def _run_matvec(self, i: int) -> None:
        step = self._steps[i]
        if not step.real:
            raise Unsupported("a product of integer matrices")
        matrix, vector = step.operands
        self._arrays[i] = self._new_array(i)
        addresses = self._arrays[i], self._uniform_address(matrix), self._arrays[vector]
        matrices.matvec(self._f, self._machine, step.params["matrix"], step.dtype, *addresses)

    def _write_grids(self) -> None:
        f = self._f
        for k, i in enumerate(self._layout.grid_outputs):
            dtype = self._steps[i].dtype
            f.store(self._read(i), f.address(buffer_address(f, self._layout.first_output + k), dtype, "%start"), dtype)

    @functools.cached_property
    def _is_new(self) -> str:
        """The mask of the lanes whose points belong to no earlier tile."""
        f = self._f
        numbers = ", ".join(f"i32 {lane}" for lane in range(self._lanes))
        return f.let(f"icmp sge {f.vector(_INDEX)} <{numbers}>, {f.splat('%repeated', _INDEX)}")

    def _add_terms(self, totals: Totals) -> None:
        f, total, is_new = self._f, self._layout.sums[totals.output], self._is_new
        step, array = self._steps[total], self._in_scratch(totals.offset)

        def add(index: Operand) -> None:
            vector = _sum(f, [self._read(i, index) for i in self._layout.terms[totals.output]], step.dtype)
            vector = f.select(is_new, vector, "zeroinitializer", step.dtype)
            f.add_folded(vector, f.address(array, step.dtype, f.index((index, totals.width))), step.dtype, totals.width)

        if step.shape:
            with f.loop(step.size) as index:
                add(index)
        else:
            add(0)

    def _clear_repeated_factors(self) -> None:
        """Put each factor of an outer product in memory, with zeros in the lanes of the repeated points."""
        f, is_new = self._f, self._is_new
        products = itertools.chain.from_iterable(self._layout.products)
        factors = dict.fromkeys(j for i in products for j in self._steps[i].operands)

        def write(i: int) -> None:
            step = self._steps[i]
            with f.loop(step.size) as index:
                vector = f.select(is_new, self._read(i, index), "zeroinitializer", step.dtype)
                f.store(vector, self._slot(self._arrays[i], i, index), step.dtype)

        with f.when(f.let("icmp sgt i32 %repeated, 0")):
            for i in factors:
                if i in self._arrays:
                    write(i)
        for i in factors:
            if i not in self._arrays:  # it is the same at all points
                self._arrays[i] = self._new_array(i)
                write(i)

    def _add_products(self, totals: Totals) -> None:
        by_shape: dict[Any, list[list[str]]] = collections.defaultdict(list)
        for i in self._layout.products[totals.output]:
            by_shape[self._steps[i].params["matrix"]].append([self._arrays[j] for j in self._steps[i].operands])
        dtype = self._steps[self._layout.sums[totals.output]].dtype
        for shape, pairs in by_shape.items():
            matrices.add_outer(
                self._f, self._machine, shape, dtype, self._in_scratch(totals.offset), totals.width, pairs
            )
