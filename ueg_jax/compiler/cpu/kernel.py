"""A program on whole grids: cut into tasks for the threads, and each task into tiles.

The last tile of a task moves back to end with it, and so repeats a few points. No size of grid needs padding or a copy,
unless it is shorter than one tile. Each task leaves its own partial sums, so the result does not depend on which
thread ran which.
"""

import math
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.compiler.cpu import matrices, runtime
from ueg_jax.compiler.cpu.machine import this_machine
from ueg_jax.compiler.cpu.tile import ALIGNMENT, Tile, buffer_address
from ueg_jax.compiler.llvm.assembly import SCALAR_TYPES, Function, Module
from ueg_jax.compiler.llvm.layout import Layout
from ueg_jax.compiler.program import Program

_WORK_FOR_A_THREAD = 2**22  # in steps times points; about 0.1 ms, several times the cost of waking a thread
_TASKS_FOR_A_CORE = 32
_LONG_PROGRAM = 2500  # steps
_LONGEST_TASK = 2**20  # which bounds the rounding error of its running totals
_WIDE_LAYER = 64  # units
# A task's partial sums of the gradient in a wide matrix cost as much as about 40 points.
_SHORTEST_WIDE_TASK, _USUAL_WIDE_TASK = 128, 1024

_HUGE_PAGE = 2**21
_MADV_HUGEPAGE = 14


class _Plan(NamedTuple):
    """How one call is divided into tasks. The plan is the kernel's first operand."""

    tasks: int
    threads: int
    tasks_in_a_row: int
    task_length: int  # the last task of a row also takes the remainder
    row_length: int
    rows: int
    padding: int  # points at the start of a row that only make it as long as a tile


def _read_plan(f: Function) -> Any:
    """The plan, with the name of a value in each field."""
    plan = buffer_address(f, 0)
    fields = [f.let(f"load i32, ptr {f.address(plan, np.dtype(np.int32), k)}") for k in range(len(_Plan._fields))]
    return _Plan._make(f.let(f"sext i32 {field} to i64") for field in fields)


def _define_prepare(module: Module, layout: Layout) -> None:
    """@prepare(buffers) asks Linux for huge pages in large results, as NumPy does for its arrays.

    Fresh memory in small pages costs more in page faults than most programs do in arithmetic.
    """
    f = Function(module, "internal void @prepare(ptr %buffers)", 1)
    if sys.platform == "linux":
        plan = _read_plan(f)
        points = f.let(f"mul i64 {plan.rows}, {plan.row_length}")
        for k, i in enumerate(layout.grid_outputs):
            start = f.let(f"ptrtoint ptr {buffer_address(f, layout.first_output + k)} to i64")
            end = f.index((start, 1), (points, layout.program.steps[i].dtype.itemsize))
            first_page = f.let(f"and i64 {f.index((start, 1), start=_HUGE_PAGE - 1)}, {-_HUGE_PAGE}")
            length = f.let(f"sub i64 {f.let(f'and i64 {end}, {-_HUGE_PAGE}')}, {first_page}")
            with f.when(f.let(f"icmp sgt i64 {length}, 0")):
                f.call("i32", "madvise", ("i64", first_page), ("i64", length), ("i32", _MADV_HUGEPAGE))
    f.finish()


def _write_partial_sums(f: Function, layout: Layout, tile: Tile, scratch: str) -> None:
    packing, written = layout.sum_packing, set()
    for totals in tile.totals:
        step = layout.program.steps[layout.sums[totals.output]]
        scalar = SCALAR_TYPES[step.dtype]
        vector = f"<{totals.width} x {scalar}>"
        reduce = f"llvm.vector.reduce.fadd.v{totals.width}f{8 * step.dtype.itemsize}"
        source = f.let(f"getelementptr i8, ptr {scratch}, i64 {totals.offset}")
        packed = buffer_address(f, layout.first_sum + packing.dtypes.index(step.dtype))
        first = f.index(("%task", packing.lengths[step.dtype]), start=packing.offsets[totals.output])
        with f.loop(step.size) as index:
            element = f.address(source, step.dtype, f.index((index, totals.width)))
            lanes = f.let(f"load {vector}, ptr {element}, align 1")
            target = f.address(packed, step.dtype, f.index((first, 1), (index, 1)))
            so_far = f.let(f"load {scalar}, ptr {target}") if totals.output in written else "0.0"
            total = f.call(scalar, reduce, (scalar, so_far), (vector, lanes), flags="reassoc")
            f.do(f"store {scalar} {total}, ptr {target}")
        written.add(totals.output)


def _define_kernel(module: Module, layout: Layout, tile: Tile, lanes: int) -> None:
    """Define @kernel(buffers, task), which runs the tiles of one task and writes its partial sums."""
    f = Function(module, "internal void @kernel(ptr %buffers, i64 %task)", lanes)
    plan = _read_plan(f)
    row = f.let(f"udiv i64 %task, {plan.tasks_in_a_row}")
    place = f.let(f"urem i64 %task, {plan.tasks_in_a_row}")
    is_last = f.let(f"icmp eq i64 {f.index((place, 1), start=1)}, {plan.tasks_in_a_row}")
    skipped = f.let(f"mul i64 {place}, {plan.task_length}")
    rest = f.let(f"sub i64 {plan.row_length}, {skipped}")
    length = f.let(f"select i1 {is_last}, i64 {rest}, i64 {plan.task_length}")
    begin = f.let(f"add i64 {f.let(f'mul i64 {row}, {plan.row_length}')}, {skipped}")
    last_start = f.index((begin, 1), (length, 1), start=-lanes)

    scratch = f.call("ptr", "aligned_alloc", ("i64", ALIGNMENT), ("i64", tile.scratch_bytes + ALIGNMENT))
    f.call("ptr", "memset", ("ptr", scratch), ("i32", 0), ("i64", tile.totals_bytes))
    with f.loop(f.let(f"udiv i64 {f.index((length, 1), start=lanes - 1)}, {lanes}")) as number:
        due = f.index((begin, 1), (number, lanes))
        start = f.call("i64", "llvm.smin.i64", ("i64", due), ("i64", last_start))
        repeated = f.let(f"trunc i64 {f.index((due, 1), (start, -1), (plan.padding, 1))} to i32")
        f.do(f"call void @tile(ptr %buffers, ptr {scratch}, i64 {row}, i64 {start}, i32 {repeated})")
    _write_partial_sums(f, layout, tile, scratch)
    module.add("declare void @free(ptr)")
    f.do(f"call void @free(ptr {scratch})")
    f.finish()


def _registers(layout: Layout) -> int:
    """How many vector registers the points of a tile fill.

    Two hide latency and share each load of a weight, but a long program spills them. The weights of wide layers do not
    stay in the first-level cache, so four share each load.
    """
    steps, body = layout.program.steps, layout.program.body
    widths = [matrices.shorter_side(steps[i]) for i in body if steps[i].operation == "matvec"]
    if widths:
        return 4 if max(widths) >= _WIDE_LAYER else 2
    return 2 if len(body) < _LONG_PROGRAM else 1


def _most_wide_tasks(points: int, cores: int) -> int:
    """The most tasks that are worth their partial sums of a wide matrix. If possible, each core gets equally many."""
    for_a_core = max(1, points // (_USUAL_WIDE_TASK * cores))
    return max(1, min(for_a_core * cores, points // _SHORTEST_WIDE_TASK))


class Kernel:
    """A program as machine code for any number of points. Raises `Unsupported` if some step has none."""

    def __init__(self, source: Program, summed: Sequence[bool]) -> None:
        self.layout = layout = Layout(source, summed)
        program, steps = layout.program, layout.program.steps
        machine, module = this_machine(), Module()
        widest = max((steps[i].dtype for i in program.points), key=lambda dtype: dtype.itemsize)
        self._lanes = _registers(layout) * machine.lanes(widest)
        tile = Tile(module, machine, layout, self._lanes)
        _define_kernel(module, layout, tile, self._lanes)
        _define_prepare(module, layout)
        self._call = runtime.register(str(module), layout.buffer_count)
        weights = [steps[i].operands[0] for i in program.body if steps[i].operation == "matvec"]
        self._work = 16 + sum(steps[i].size for i in (*program.body, *weights, *layout.sums))
        self._has_wide_sums = any(totals.width == 1 for totals in tile.totals)

    def _plan(self, rows: int, points: int) -> _Plan:
        length, cores = max(points, self._lanes), os.cpu_count() or 1
        worth_a_thread = max(1, self._work * rows * length // _WORK_FOR_A_THREAD)
        wanted = min(worth_a_thread, _TASKS_FOR_A_CORE * cores)
        tasks = min(wanted, _most_wide_tasks(rows * length, cores)) if self._has_wide_sums else wanted
        task_length = min(length // -(-tasks // rows), _LONGEST_TASK)
        task_length = max(1, task_length // self._lanes) * self._lanes
        tasks_in_a_row = length // task_length
        return _Plan(rows * tasks_in_a_row, wanted, tasks_in_a_row, task_length, length, rows, length - points)

    def __call__(self, packed: Sequence[Array], grids: Sequence[Array], batch_axes: int = 0) -> list[Array]:
        """The kernel's outputs. The first `batch_axes` of every operand and result index independent rows."""
        layout, steps, shape = self.layout, self.layout.program.steps, grids[0].shape
        rows, length = math.prod(shape[:batch_axes]), math.prod(shape[batch_axes:])
        tables = [x.reshape(rows, length) for x in grids]
        plan = self._plan(rows, length)
        if plan.padding:
            tables = [jnp.pad(x, ((0, 0), (plan.padding, 0)), mode="edge") for x in tables]

        types = [jax.ShapeDtypeStruct((rows, plan.row_length), steps[i].dtype) for i in layout.grid_outputs]
        for dtype, count in layout.sum_packing.lengths.items():
            types.append(jax.ShapeDtypeStruct((rows, plan.tasks_in_a_row, count), dtype))
        results = self._call(types, np.array(plan, np.int32), *packed, *tables)

        on_grid = [y[:, plan.padding :].reshape(shape) for y in results[: len(layout.grid_outputs)]]
        packed_sums = [y.sum(axis=1).reshape(*shape[:batch_axes], -1) for y in results[len(on_grid) :]]
        return layout.outputs(on_grid, packed_sums)
