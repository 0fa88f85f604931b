"""The matrix products of a network, as calls on a tile. An array in memory is one vector after another.

Both are made of one block product, which keeps a few rows of a strip of its result in registers. Only the outer
products of a narrow layer have a loop of their own.

    matvec   result[row, point]   = Σ over columns of  matrix[row, column] · vector[column, point]
    outer    totals[row, column] += Σ over points of   left[row, point] · rightᵀ[point, column]
"""

import itertools
from collections.abc import Sequence
from typing import Any

from ueg_jax.compiler.cpu.machine import Machine
from ueg_jax.compiler.llvm.assembly import SCALAR_TYPES, Function, Module, Operand
from ueg_jax.compiler.steps import Matrix, Step

WIDE = 32
"""From this `shorter_side` on, the gradient in a matrix gains more from the block product than transposing costs."""

_MOST_TERMS = 128  # in one block product, so that a strip of its right factor stays in the first-level cache
_MOST_ROWS = 8  # so many independent sums hide the latency of a multiply-add


def shorter_side(step: Step) -> int:
    """The shorter side of the matrix in a `matvec` or an `outer` step."""
    return min(step.params["matrix"][:2])


def _widest_strip(machine: Machine, dtype: Any) -> int:
    """The number of columns of which six rows fill three quarters of the registers."""
    return machine.registers // 8 * machine.lanes(dtype)


def _define_product(
    module: Module,
    machine: Machine,
    dtype: Any,
    *,
    left: Matrix,
    terms: int,
    strip: int,
    right_stride: int,
    result_stride: int,
    pairs: int = 1,
    adds: bool = True,
) -> str:
    """The name of a function (result, left, right, left, right, ...) that sums the products of pairs of matrices.

    It reads `terms` columns of each left factor and `strip` columns of each right factor. It stores the sum in the
    result or, if it `adds`, adds it to the result.
    """
    name = "_".join(map(str, ["@product", dtype.name, *left, terms, strip, right_stride, result_stride, pairs, adds]))
    arguments = "".join(f", ptr %left{pair}, ptr %right{pair}" for pair in range(pairs))
    f = Function(module, f"internal void {name}(ptr noalias %result{arguments})", strip)
    down, across = left.strides

    def rows_from(first: Operand, count: int) -> None:
        totals = ["zeroinitializer"] * count
        for pair in range(pairs):
            with f.loop(terms, totals, f.vector(dtype)) as term:
                x = f.load(f.address(f"%right{pair}", dtype, f.index((term, right_stride))), dtype)
                corner = f.address(f"%left{pair}", dtype, f.index((first, down), (term, across)))
                for k in range(count):
                    entry = f.let(f"load {SCALAR_TYPES[dtype]}, ptr {f.address(corner, dtype, k * down)}")
                    totals[k] = f.multiply_add(f.splat(entry, dtype), x, totals[k], dtype)
        for k, total in enumerate(totals):
            target = f.address("%result", dtype, f.index((first, result_stride), start=k * result_stride))
            f.store(f.let(f"fadd {f.vector(dtype)} {total}, {f.load(target, dtype)}") if adds else total, target, dtype)

    most = min(_MOST_ROWS, 3 * machine.registers // 4 // max(1, strip // machine.lanes(dtype)))
    at_a_time = -(-left.rows // -(-left.rows // most))  # as evenly as the fewest groups allow
    groups, left_over = divmod(left.rows, at_a_time)
    with f.loop(groups) as group:
        rows_from(f.index((group, at_a_time)), at_a_time)
    if left_over:
        rows_from(groups * at_a_time, left_over)
    f.finish()
    return name


def matvec(f: Function, machine: Machine, layout: Matrix, dtype: Any, result: str, matrix: str, vector: str) -> None:
    """Store the product of a matrix and each point's vector, all given by their addresses."""
    strip = min(f.lanes, _widest_strip(machine, dtype))
    for column, lane in itertools.product(range(0, layout.columns, _MOST_TERMS), range(0, f.lanes, strip)):
        name = _define_product(
            f.module,
            machine,
            dtype,
            left=layout,
            terms=min(_MOST_TERMS, layout.columns - column),
            strip=strip,
            right_stride=f.lanes,
            result_stride=f.lanes,
            adds=column > 0,
        )
        block = f.address(matrix, dtype, column * layout.strides[1])
        f.run(name, f.address(result, dtype, lane), block, f.address(vector, dtype, column * f.lanes + lane))


def _define_transpose(module: Module, machine: Machine, dtype: Any, rows: int, columns: int) -> str:
    """The name of a function (result, matrix), for sizes that are powers of 2. It transposes squares in registers."""
    name, side = f"@transpose_{dtype.name}_{rows}_{columns}", min(rows, columns, machine.lanes(dtype))
    f = Function(module, f"internal void {name}(ptr noalias %result, ptr %matrix)", side)
    with f.loop(columns // side) as across, f.loop(rows // side) as down:
        source = f.address("%matrix", dtype, f.index((down, side * columns), (across, side)))
        square = [f.load(f.address(source, dtype, k * columns), dtype) for k in range(side)]
        for bit in (1 << power for power in range(side.bit_length() - 1)):  # the row and the column swap this bit
            before = list(square)
            for k in range(side):
                picks = ", ".join(f"i32 {(j & ~bit | k & bit) + (side if j & bit else 0)}" for j in range(side))
                both = f"{f.vector(dtype)} {before[k & ~bit]}, {f.vector(dtype)} {before[k | bit]}"
                square[k] = f.let(f"shufflevector {both}, <{side} x i32> <{picks}>")
        target = f.address("%result", dtype, f.index((across, side * rows), (down, side)))
        for k, row in enumerate(square):
            f.store(row, f.address(target, dtype, k * rows), dtype)
    f.finish()
    return name


def _define_wide_outer(module: Module, machine: Machine, lanes: int, layout: Matrix, dtype: Any, pairs: int) -> str:
    """The name of a function (totals, left, right, left, right, ...) that adds outer products to running totals.

    It sums over the tile's points in registers, so the totals are a plain matrix.
    """
    name = f"@wide_outer_{dtype.name}_{layout.rows}_{layout.columns}_{pairs}"
    arguments = "".join(f", ptr %left{pair}, ptr %right{pair}" for pair in range(pairs))
    f = Function(module, f"internal void {name}(ptr noalias %totals{arguments})", lanes)
    widest, column = _widest_strip(machine, dtype), 0
    transposed = [f.let(f"alloca {SCALAR_TYPES[dtype]}, i64 {lanes * widest}, align 64") for _ in range(pairs)]
    while column < layout.columns:
        strip = min(widest, 1 << ((layout.columns - column).bit_length() - 1))  # LLVM needs a power of 2 to be fast
        transpose = _define_transpose(module, machine, dtype, strip, lanes)
        product = _define_product(
            module,
            machine,
            dtype,
            left=Matrix(layout.rows, lanes),
            terms=lanes,
            strip=strip,
            right_stride=strip,
            result_stride=layout.columns,
            pairs=pairs,
        )
        factors = []
        for pair, target in enumerate(transposed):
            f.run(transpose, target, f.address(f"%right{pair}", dtype, column * lanes))
            factors += [f"%left{pair}", target]
        f.run(product, f.address("%totals", dtype, column), *factors)
        column += strip
    f.finish()
    return name


def _define_narrow_outer(module: Module, width: int, lanes: int, layout: Matrix, dtype: Any, pairs: int) -> str:
    """The name of a function (totals, left, right, left, right, ...) that adds outer products to running totals.

    The totals are read and written once for all pairs, and have `width` lanes each, so that nothing is transposed.
    """
    name = f"@narrow_outer_{dtype.name}_{layout.rows}_{layout.columns}_{pairs}"
    arguments = "".join(f", ptr %left{k}, ptr %right{k}" for k in range(pairs))
    f = Function(module, f"internal void {name}(ptr noalias %totals{arguments})", width)
    parts = [(pair, first_lane) for pair in range(pairs) for first_lane in range(0, lanes, width)]

    def load_parts(side: str, index: Operand, offset: int = 0) -> list[str]:
        vectors = []
        for pair, first_lane in parts:
            at = f.index((index, lanes), start=offset * lanes + first_lane)
            vectors.append(f.load(f.address(f"%{side}{pair}", dtype, at), dtype))
        return vectors

    # As many rows as stay in half of the registers share each load of the right factors.
    at_a_time = max(count for count in (1, 2, 4) if layout.rows % count == 0 and count <= max(1, 16 // len(parts)))
    with f.loop(layout.rows // at_a_time) as group:
        first = f.index((group, at_a_time))
        lefts = [load_parts("left", first, k) for k in range(at_a_time)]
        with f.loop(layout.columns) as column:
            rights = load_parts("right", column)
            for k in range(at_a_time):
                entry = f.index((first, layout.columns * width), (column, width), start=k * layout.columns * width)
                address = f.address("%totals", dtype, entry)
                total = f.load(address, dtype)
                for left, right in zip(lefts[k], rights, strict=True):
                    total = f.multiply_add(left, right, total, dtype)
                f.store(total, address, dtype)
    f.finish()
    return name


def add_outer(
    f: Function, machine: Machine, layout: Matrix, dtype: Any, totals: str, width: int, pairs: Sequence[Sequence[str]]
) -> None:
    """Add the outer products of pairs of arrays at each point to running totals, which have `width` lanes each."""
    at_a_time = max(1, _MOST_TERMS // f.lanes) if width == 1 else len(pairs)
    for first in range(0, len(pairs), at_a_time):
        some = pairs[first : first + at_a_time]
        if width == 1:
            name = _define_wide_outer(f.module, machine, f.lanes, layout, dtype, len(some))
        else:
            name = _define_narrow_outer(f.module, width, f.lanes, layout, dtype, len(some))
        f.run(name, totals, *itertools.chain.from_iterable(some))
