"""Grids cut into blocks of one size, in memory up to a budget, and beyond that in a temporary file."""

import dataclasses
import functools
import hashlib
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.interop.host import Grid

BLOCK = 1024
"""The points in a block. Each block belongs to one molecule, and all share one compiled kernel."""
GROUP = 128
"""The number of blocks that an accelerator takes in one step."""


def cut(grid: Grid) -> Grid:
    """A grid in the shape (blocks, rows, BLOCK). The padding has no weight."""
    padded = np.pad(grid, ((0, 0), (0, -grid.shape[1] % BLOCK)))
    return np.ascontiguousarray(padded.reshape(len(grid), -1, BLOCK).swapaxes(0, 1), np.float64)


class BlockFile:
    """A temporary file of blocks with one number of rows. It is deleted with this object."""

    def __init__(self, height: int, folder: Path | None) -> None:
        self.shape = (height, BLOCK, 2)  # in words of 32 bits: a callback's thread is not in 64-bit mode
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.hasher, self.lock = hashlib.sha256(), threading.Lock()
        weakref.finalize(self, self.file.close)

    def append(self, blocks: Grid) -> None:
        self.hasher.update(blocks.tobytes())
        self.file.write(blocks.tobytes())

    def read(self, shape: tuple[int, ...], index: Any) -> Any:
        """A block, or a group of them, which has zeros beyond the end of the file."""
        words = np.zeros(shape, np.uint32)
        with self.lock:
            self.file.seek(int(index) * words.nbytes)
            self.file.readinto(words.data)
        return words


class OnDiskBlocks(eqx.Module):
    """A substitute for the array of a file's blocks that can be indexed, also in compiled code."""

    file: BlockFile = eqx.field(static=True)
    digest: Any  # of the content, by which a checkpoint knows it
    group: tuple[int, ...] = eqx.field(static=True, default=())  # the shape in which an index gives blocks

    def __getitem__(self, index: Array) -> Array:
        shape = self.group + self.file.shape
        words = jax.pure_callback(
            functools.partial(self.file.read, shape), jax.ShapeDtypeStruct(shape, np.uint32), index
        )
        return jax.lax.bitcast_convert_type(words, np.float64)


class Blocks(NamedTuple):
    rows: Array | OnDiskBlocks  # (blocks, rows, BLOCK)
    owners: Array  # the molecule of each block

    def in_groups(self) -> "Blocks":
        """The blocks on the current device, with the first axis split into (groups, GROUP) and padded."""

        def grouped(array: Any, mode: Any) -> Array:
            whole = np.pad(np.asarray(array), [(0, -len(array) % GROUP)] + [(0, 0)] * (array.ndim - 1), mode)
            return jnp.asarray(whole.reshape(-1, GROUP, *array.shape[1:]))

        owners = grouped(self.owners, "edge")
        if isinstance(self.rows, OnDiskBlocks):
            return Blocks(dataclasses.replace(self.rows, group=(GROUP,)), owners)
        return Blocks(grouped(self.rows, "constant"), owners)


class GridStore:
    """Collects grids in blocks, and writes those beyond `budget` bytes to a temporary file."""

    def __init__(self, budget: float, folder: Path | None) -> None:
        self.budget, self.folder, self.count = budget, folder, 0
        self.places: dict[tuple[bool, int], Any] = {}  # a list or a file, by whether it is one and by the height
        self.owners: dict[tuple[bool, int], list[int]] = {}

    def add(self, grid: Grid) -> None:
        blocks = cut(grid)
        self.budget -= 2 * blocks.nbytes  # joining them takes a copy
        key = is_on_disk, height = self.budget < 0, len(grid)
        if key not in self.places:
            self.places[key], self.owners[key] = BlockFile(height, self.folder) if is_on_disk else [], []
        self.places[key].append(blocks)
        self.owners[key] += [self.count] * len(blocks)
        self.count += 1

    def take_blocks(self) -> tuple[Blocks, ...]:
        kinds = []
        for key in sorted(self.places):
            place = self.places.pop(key)
            if isinstance(place, BlockFile):
                rows: Any = OnDiskBlocks(place, np.frombuffer(place.hasher.digest(), np.uint8))
            else:
                place = np.concatenate(place)
                rows = jnp.asarray(place)
            if owners := self.owners.pop(key):
                kinds.append(Blocks(rows, jnp.asarray(np.array(owners))))
        return tuple(kinds)
