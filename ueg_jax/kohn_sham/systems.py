"""A molecule as arrays, and batches of them."""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._compat import is_tracer
from ueg_jax._memory import check_arrays
from ueg_jax.evaluation.potentials import Points
from ueg_jax.functionals.dispersion import Pairs
from ueg_jax.interop.terms import KOHN_SHAM, split_terms
from ueg_jax.kohn_sham.coulomb import Fitted, Ranged
from ueg_jax.kohn_sham.grid import Grid, densities
from ueg_jax.model import Model

_BLOCKED = (Grid, Fitted, Ranged)
_ALIGNMENT = 64  # bytes


class BlockSize(NamedTuple):
    points: int
    fitting_functions: int


CPU_BLOCK, ACCELERATOR_BLOCK = BlockSize(512, 16), BlockSize(8192, 128)
_SMALL_BASIS = 32  # functions
_LEAST_GRID_BLOCKS, _LEAST_FITTING_BLOCKS = 64, 16  # of a small basis, in a plain call


def check_precision() -> None:
    if not jax.enable_x64.value:
        raise ValueError('a Kohn-Sham calculation needs float64: first call jax.config.update("jax_enable_x64", True)')


def zeros(shape: tuple[int, ...], dtype: Any = float) -> Any:
    """An array that JAX takes over on a CPU without a copy. What is never written to takes no memory."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    space = np.zeros(size + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def padded(array: Any, shape: tuple[int, ...]) -> Any:
    """The array with zeros appended along each axis. NumPy's arrays stay on the host."""
    xp = np if isinstance(array, np.ndarray) else jnp
    widths = [(0, new - old) for old, new in zip(array.shape, shape, strict=True)]
    return array if array.shape == shape else xp.pad(array, widths)


def round_count(blocks: int) -> int:
    """The power of two to which a CPU's blocks are padded."""
    return 2 ** (blocks - 1).bit_length()


class Matrices(NamedTuple):
    """A system's one-electron matrices, without padding."""

    core: Array
    overlap: Array
    position: Array


class System(eqx.Module):
    """All that a Kohn-Sham calculation needs of a molecule, as a pytree. `kohn_sham.system` makes one.

    Its matrices are in PySCF's atomic basis, and padded with zeros so that molecules of similar size share their code.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1)
    >>> print(f"{helium.weights @ helium.density(kohn_sham.solve('pbe', helium).density_matrix):.3f} electrons")
    2.000 electrons
    """

    core: Array
    """Kinetic energy, nuclear attraction and core potentials."""
    overlap: Array
    orthonormal: Array
    """A matrix whose columns span the basis, less what is nearly dependent. Its last columns are 0."""
    position: Array
    """The matrices of x, y and z."""
    tilt: Array
    """The same as `symmetry_breaking_field`."""
    turns: Array
    """The same as `rotation_generators`."""
    guess: Any
    """A density matrix for each spin; a closed shell has one."""
    filled: Any
    """The number of electrons of each spin, which may be a fraction; a closed shell has one such number."""
    nuclear_energy: Any
    nuclear_dipole: Array
    grid: Grid
    fitted: Fitted
    ranged: Ranged | None
    nonlocal_grid: Grid | None
    pairs: Pairs | None

    width: int = eqx.field(static=True)
    """The number of occupied orbitals, with padding."""
    functions: int = eqx.field(static=True)
    """The number of basis functions, without padding."""
    levels: int = eqx.field(static=True)
    """The number of orbitals, which is that of the columns of `orthonormal` that are not 0."""
    nuclei: Any = None
    """A row (x, y, z, charge) for each nucleus."""
    long_range_omega: Any = None
    """The ω of `grid.long_range`."""

    def __repr__(self) -> str:
        batch = f"{len(self.core)} molecules of up to " if self.core.ndim > 2 else ""
        spins = "restricted" if self.electrons.shape[-1] == 1 else "unrestricted"
        return f"System({batch}{self.functions} functions, {spins}, {self.nbytes / 1e6:,.0f} MB)"

    @property
    def electrons(self) -> Any:
        """The number of electrons of each spin. To change it, replace the field `filled`."""
        return self.filled

    @property
    def symmetry_breaking_field(self) -> Array:
        """A weak field that aligns the degenerate orbitals of the first guess with the axes."""
        return self.tilt

    @property
    def rotation_generators(self) -> Array:
        """r × ∇ about each of up to three axes whose rotations leave the nuclei in place."""
        return self.turns

    @property
    def is_screened(self) -> bool:
        """Whether the blocks of a grid leave out the basis functions that are negligible on them."""
        return any(grid is not None and grid.function_indices is not None for grid in (self.grid, self.nonlocal_grid))

    @property
    def nbytes(self) -> int:
        """The size in memory, without the blocks of padding that a CPU skips and never allocates."""

        def trimmed_shapes(blocks: Any) -> Any:
            if blocks.count is None or is_tracer(blocks.count):
                return blocks
            count = int(blocks.count)
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype) if x.ndim else x, blocks)

        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(_for_blocks(trimmed_shapes, self)))

    @property
    def weights(self) -> Array:
        """The weights of the grid's points, in the order of `density`. The padding has none."""
        return self.grid.weights.reshape(*self.core.shape[:-2], -1)

    @property
    def points(self) -> Points:
        """The weights and coordinates of one molecule's whole grid, with its nuclei."""
        return Points(self.weights, self.grid.joined(self.grid.coordinates).T, self.nuclei)

    @property
    def matrices(self) -> Matrices:
        """`core`, `overlap` and `position` without their padding, so that they have the size of a density matrix."""
        size = self.functions
        return Matrices(*(x[..., :size, :size] for x in (self.core, self.overlap, self.position)))

    def with_potential(self, matrix: Any) -> "System":
        """The system with a one-electron operator added to `core`. `matrix` has the size of a density matrix."""
        if np.shape(matrix) != (shape := self.matrices.core.shape):
            raise ValueError(f"a potential of this system has the shape {shape}, not {np.shape(matrix)}")
        return dataclasses.replace(self, core=self.core + padded(jnp.asarray(matrix), self.core.shape))

    def stack_matrices(self, matrices: Iterable[Any]) -> Array:
        """The density matrices of a batch's members, each as PySCF has it, in the layout of the batch's results."""
        members, size = [np.asarray(x, float) for x in matrices], self.functions
        if self.core.ndim != 3 or len(members) != len(self.core):
            raise ValueError(f"stack_matrices takes a matrix for each member of a batch; got {len(members)} for {self}")
        sizes, stacked = np.asarray(self.overlap).any(axis=-1).sum(axis=-1).tolist(), []
        for i, (matrix, own) in enumerate(zip(members, sizes, strict=True)):
            if matrix.shape not in ((own, own), (2, own, own)):
                raise ValueError(f"member {i} has {own} functions, but its matrix has the shape {matrix.shape}")
            spins = padded(matrix if matrix.ndim == 3 else np.array([matrix, matrix]) / 2, (2, size, size))
            stacked.append(spins if self.electrons.shape[1] == 2 else spins.sum(axis=0))
        return jnp.asarray(np.array(stacked))

    def by_spin(self, density_matrix: Any) -> Any:
        """A density matrix in PySCF's layout, padded and with an axis for its one or two spins."""
        matrix = density_matrix if isinstance(density_matrix, jax.Array) else np.asarray(density_matrix)
        size, padded_size = self.functions, self.core.shape[-1]
        if self.core.ndim > 2:
            raise ValueError("this is a batch of systems; go over it with jax.vmap")
        if matrix.shape not in ((size, size), (2, size, size)) or matrix.dtype.kind not in "fiu":
            raise ValueError(
                f"a density matrix of this system is real, with the shape {(size, size)} or {(2, size, size)}; "
                f"this is {matrix.dtype} with the shape {matrix.shape}"
            )
        matrix = matrix.astype(float).reshape(-1, size, size)
        return padded(matrix, (len(matrix), padded_size, padded_size))

    def density(self, density_matrix: Any) -> Array:
        """The density of all electrons at the grid's points."""
        total = self.by_spin(density_matrix).sum(axis=0, keepdims=True)
        return densities(self.grid._replace(count=None), total, rows=1).ravel()

    def dipole(self, density_matrix: Any) -> Array:
        """The dipole moment of the electrons and the nuclei about the origin, in e·bohr."""
        return self.nuclear_dipole - jnp.einsum("xmn,smn->x", self.position, self.by_spin(density_matrix))


def check_single(system: Any, for_batch: str) -> None:
    """Raise unless this is one system, in 64-bit mode. `for_batch` is the call that would work on a batch."""
    check_precision()
    if not isinstance(system, System):
        raise TypeError(f"expected a system from kohn_sham.system(mol), but got {type(system).__name__}")
    if system.core.ndim > 2:
        raise ValueError(f"this is a batch of systems: use {for_batch}")


def for_model(system: System, model: Model) -> System:
    """Drop the nuclei unless the model reads them, since their number would keep molecules from sharing code."""
    return system if split_terms(model, KOHN_SHAM).whole_grid else dataclasses.replace(system, nuclei=None)


def _for_blocks(change: Any, system: System) -> System:
    def is_blocked(node: Any) -> bool:
        return isinstance(node, _BLOCKED)

    return jax.tree.map(lambda node: change(node) if is_blocked(node) else node, system, is_leaf=is_blocked)


def uncounted(system: System) -> System:
    """The system with loops over all blocks, which can be differentiated in reverse mode."""
    return _for_blocks(lambda blocks: blocks._replace(count=None), system)


def trimmed(system: System) -> System:
    """The system on the host, without the blocks of padding."""

    def trim(blocks: Any) -> Any:
        if blocks.count is None:
            return blocks
        return jax.tree.map(lambda x: np.asarray(x)[: int(blocks.count)] if x.ndim else x, blocks)

    return _for_blocks(trim, system)


def _grown(blocks: Any, least: int = 1) -> Any:
    """Counted blocks on the host, padded to a round number that is no less than `least`."""
    if blocks.count is None:
        return blocks
    count = int(blocks.count)

    def grown(array: Any) -> Any:
        whole = zeros((max(round_count(count), least), *array.shape[1:]), array.dtype)
        whole[:count] = np.asarray(array)[:count]
        return whole

    return jax.tree.map(lambda x: grown(x) if x.ndim else x, blocks)


def untrimmed(system: System) -> System:
    """The system with the blocks of padding that `kohn_sham.system` gives it."""
    return _for_blocks(_grown, system)


def in_common_shape(system: System) -> System:
    """A small system with further blocks of padding, so that it shares its compiled cycle with more molecules.

    The cycle skips those blocks. Derivatives and terms of the whole grid would compute on them, so `kohn_sham.system`
    does not add them.
    """
    if len(system.core) > _SMALL_BASIS or system.nuclei is not None:
        return system

    def grown(blocks: Any) -> Any:
        least = _LEAST_GRID_BLOCKS if isinstance(blocks, Grid) else _LEAST_FITTING_BLOCKS
        return jax.device_put(_grown(blocks, least)) if len(blocks[0]) < least else blocks

    return _for_blocks(grown, system)


def _unscreened(grid: Grid, size: int) -> Grid:
    """A batch's grid with all `size` functions on every block."""
    if grid.function_indices is None:
        return grid

    def scattered(array: Any) -> Any:
        whole, functions = (
            zeros((*array.shape[:2], size, array.shape[3]), array.dtype),
            np.asarray(grid.function_indices),
        )
        for block in np.ndindex(array.shape[:2]):
            np.add.at(whole[block], functions[block], np.asarray(array)[block])  # the padding repeats a function
        return whole

    values, laplacians = jax.tree.map(scattered, (grid.values, grid.laplacians))
    return grid._replace(values=values, laplacians=laplacians, function_indices=None)


def _with_function_lists(blocks: Any) -> Any:
    """A grid in the layout of a screened one."""
    if not isinstance(blocks, Grid) or blocks.function_indices is not None:
        return blocks
    count, size, _ = blocks.values.shape
    return blocks._replace(function_indices=np.broadcast_to(np.arange(size, dtype=np.int32), (count, size)))


def for_accelerator(batch: System) -> System:
    """A batch that was built for a CPU, on the current device and in an accelerator's larger blocks."""

    def joined(array: Any, count: int, axis: int) -> Any:
        """Join each `count` blocks end to end along `axis`, which counts from the last."""
        members, blocks, *rest = array.shape
        whole = padded(np.asarray(array), (members, blocks + -blocks % count, *rest)).reshape(members, -1, count, *rest)
        rest[axis] *= count
        return np.moveaxis(whole, 2, axis - 1).reshape(members, -1, *rest)

    def enlarged(blocks: Any) -> Any:
        if not isinstance(blocks, Grid):
            count = ACCELERATOR_BLOCK.fitting_functions // CPU_BLOCK.fitting_functions
            return jax.tree.map(lambda x: joined(x, count, -2) if x.ndim == 4 else x, blocks)
        blocks = _unscreened(blocks, batch.core.shape[-1])
        by_row = blocks._replace(values=np.asarray(blocks.values).reshape(*blocks.values.shape[:3], 4, -1))
        grid = jax.tree.map(lambda x: joined(x, ACCELERATOR_BLOCK.points // CPU_BLOCK.points, -1), by_row)
        return grid._replace(values=grid.values.reshape(*grid.values.shape[:3], -1))

    return jax.device_put(jax.device_get(_for_blocks(enlarged, batch)))


def _unrestricted(system: System) -> System:
    if len(system.electrons) == 2:
        return system
    guess, electrons = (np.repeat(x, 2, axis=0) for x in (np.asarray(system.guess) / 2, np.asarray(system.electrons)))
    return dataclasses.replace(system, guess=guess, filled=electrons)


def stack(systems: Iterable[System]) -> System:
    """Different molecules as one batch for `jax.vmap`, each padded to the largest.

    If any is unrestricted, all become so. A member's matrices stand in the upper left corner of the batch's.

    >>> import jax
    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> atoms = stack(kohn_sham.system(gto.M(atom=x, basis="6-31g"), grid=1) for x in ("He", "Be"))
    >>> print(jax.vmap(lambda atom: kohn_sham.solve("pbe", atom).energy)(atoms).round(1))
    [ -2.9 -14.6]
    """
    check_precision()
    members = list(systems)
    if not members or any(not isinstance(x, System) or x.core.ndim > 2 for x in members):
        raise ValueError("stack takes one or more systems from kohn_sham.system, and no batch")
    if any(len(x.electrons) == 2 for x in members):
        members = list(map(_unrestricted, members))
    if any(x.nuclei is None for x in members):  # as in a system that an earlier release has saved
        members = [dataclasses.replace(x, nuclei=None) for x in members]
    sizes = {key: max(getattr(x, key) for x in members) for key in ("width", "functions", "levels")}
    members = [uncounted(trimmed(dataclasses.replace(x, **sizes))) for x in members]
    if any(x.is_screened for x in members):
        members = [_for_blocks(_with_function_lists, x) for x in members]
    for i, member in enumerate(members):
        if member.grid.weights.shape[1] != members[0].grid.weights.shape[1]:
            raise ValueError(f"the systems 0 and {i} were built for different platforms")
        for part in ("ranged", "nonlocal_grid", "pairs", "grid.laplacians", "grid.coulomb", "grid.long_range"):
            if (operator.attrgetter(part)(member) is None) != (operator.attrgetter(part)(members[0]) is None):
                raise ValueError(f"only one of the systems 0 and {i} has `{part}`; build all for the same model")

    def shape_of(leaves: tuple[Any, ...]) -> tuple[int, ...]:
        return len(leaves), *map(max, zip(*map(np.shape, leaves), strict=True))

    def stacked(*leaves: Any) -> Array:
        batch = zeros(shape_of(leaves), np.result_type(*(x.dtype for x in leaves)))
        for i, leaf in enumerate(leaves):
            batch[i, *map(slice, leaf.shape)] = leaf
        return jax.device_put(batch)

    columns = zip(*map(jax.tree.leaves, members), strict=True)
    size = sum(float(np.prod(shape_of(leaves))) * leaves[0].dtype.itemsize for leaves in columns)
    check_arrays(f"a batch of {len(members)} systems", size, "stack fewer at a time")
    return jax.tree.map(stacked, *members)
