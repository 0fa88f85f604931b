"""A system from PySCF's integrals and grid."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax._compat import is_traced, is_tracer
from ueg_jax._devices import current_device
from ueg_jax._files import PathLike
from ueg_jax._memory import check_arrays
from ueg_jax.functionals.hybrid import Ranges, long_range_omega
from ueg_jax.ingredients import extra_inputs, reads_exact_exchange
from ueg_jax.interop.host import Grid as Floats
from ueg_jax.interop.host import rounded_size
from ueg_jax.interop.pyscf.d3 import Nuclei
from ueg_jax.interop.pyscf.exchange_fit import fitting_functions, inverse_root, potential_slopes, potentials
from ueg_jax.interop.pyscf.integrator import laplacians_of, nuclei_of
from ueg_jax.interop.terms import KOHN_SHAM, split_terms
from ueg_jax.kohn_sham.coulomb import Fitted, Ranged
from ueg_jax.kohn_sham.grid import Grid
from ueg_jax.kohn_sham.screening import KeptPoints
from ueg_jax.kohn_sham.systems import ACCELERATOR_BLOCK, CPU_BLOCK, System, check_precision, padded, round_count, zeros
from ueg_jax.kohn_sham.threads import serial_blas
from ueg_jax.model import Model
from ueg_jax.storage import functional

from pyscf import df, dft, gto, scf  # isort: skip (after the import whose error says what to install)

_AXES = 1e-5 * np.array([1.0, 2.0, 3.0])  # hartree/bohr²: a field that orients degenerate orbitals
_DEPENDENT = 1e-6  # an eigenvalue of the overlap, as in PySCF
# A function's value, or a point's share in any matrix element, that is left out.
_NEGLIGIBLE = {np.dtype(np.float64): 1e-15, np.dtype(np.float32): 1e-9}
_OMEGA_STEP = 1e-4
_OFF_AXIS = 1e-3  # bohr
_LEAST_POINTS = 500  # for an atom
_LARGEST_DENSE_BASIS = 128  # functions; up to here, screening gains too little to be worth a shape of its own
_MATRICES = 200  # of the basis's size, in a system and its solver


class PaddedShape(NamedTuple):
    """The sizes that a system's arrays are padded to. Systems of one padded shape share their compiled code."""

    functions: int = 0
    orbitals: int = 0
    points: int = 0
    fitting_functions: int = 0


def _rounded_up(functions: int) -> int:
    """Round up in steps of 16 until 80, of 32 until 256, and then of an eighth of the next power of two."""
    step = 16 if functions <= 80 else max(32, 2 ** (functions - 1).bit_length() // 8)
    return step * math.ceil(functions / step)


class Builder:
    """Builds a system, and can tell its size before any large array is made."""

    def __init__(
        self,
        mol: Any,
        grids: Any,
        fitting: Any,
        model: Model | None,
        nonlocal_grids: Any,
        platform: str | None = None,
        allocate: Any = zeros,
    ) -> None:
        """`grids` and `fitting` are PySCF's grid, which is built if it is not yet, and its fitting functions.

        `allocate` gives the large arrays from a shape and a type. On a CPU only the blocks in use are written.
        """
        self.mol, self.grids, self.fitting, self.allocate = mol, grids, fitting, allocate
        terms = None if model is None else split_terms(model, KOHN_SHAM)
        self.ranges = Ranges(0.0, 0.0, 0.0) if model is None else Ranges.of(model)
        self.has_d3 = bool(terms and terms.pairwise)
        self.nonlocal_grids = nonlocal_grids if terms and terms.vv10 else None
        self.has_whole_grid_term = bool(terms and terms.whole_grid)
        self.extras = () if model is None else extra_inputs(model.needs)
        self.omega_on_grid = None if model is None else jax.tree.map(np.float64, long_range_omega(model))
        self.on_cpu = (platform or current_device().platform) == "cpu"
        self.block = CPU_BLOCK if self.on_cpu else ACCELERATOR_BLOCK
        self._layouts: dict[Any, tuple[KeptPoints, Any]] = {}
        for points in self._all_grids:
            if points.coords is None:
                points.build(sort_grids=False)

    @property
    def _all_grids(self) -> list[Any]:
        return [x for x in (self.grids, self.nonlocal_grids) if x is not None]

    def _functions(self, padding: PaddedShape) -> int:
        return padding.functions if padding.functions >= self.mol.nao else _rounded_up(self.mol.nao)

    def _is_screenable(self, padding: PaddedShape) -> bool:
        """Molecules that are padded to one shape keep all their functions, so that they share their compiled code."""
        return self.mol.nao > max(_LARGEST_DENSE_BASIS, padding.functions)

    def _screened(self, grids: Any, dtype: Any, padding: PaddedShape) -> tuple[KeptPoints, Any]:
        """A grid's points, and the basis functions of each block, or None if every block gets all of them."""
        key = id(grids), np.dtype(dtype), self._is_screenable(padding)
        if key not in self._layouts:
            points = KeptPoints.of(self.mol, grids, _NEGLIGIBLE[np.dtype(dtype)])
            self._layouts[key] = points, None
            if self._is_screenable(padding) and len(points.weights):
                points = points.in_compact_blocks(self.block.points)
                significance = points.significance(self.mol, self.block.points)
                size = 16 * math.ceil(np.sum(significance > 1, axis=1).max(initial=1) / 16)
                if size < self.mol.nao:
                    self._layouts[key] = points, np.sort(np.argsort(-significance)[:, :size]).astype(np.int32)
        return self._layouts[key]

    def _functions_on_block(self, grids: Any, dtype: Any, padding: PaddedShape) -> int:
        indices = self._screened(grids, dtype, padding)[1]
        return self._functions(padding) if indices is None else indices.shape[1]

    def nbytes(self, dtype: Any, padding: PaddedShape) -> float:
        functions, least = self._functions(padding), PaddedShape() if self.on_cpu else padding
        on_block = [self._functions_on_block(x, dtype, padding) for x in self._all_grids]
        points = [max(x.weights.size, least.points) for x in self._all_grids]
        fitting = max(self.fitting.nao, least.fitting_functions)
        sets = 7 if self.ranges.omega else 2  # with those that live only while they are made
        extras = sum(math.prod(shape) for shape in self._extra_shapes(on_block[0]).values())
        on_grid = 4 * np.dot(on_block, points) + extras * points[0]
        sets += reads_exact_exchange(self.extras)
        return float(np.dtype(dtype).itemsize * on_grid + 4.0 * functions**2 * (sets * fitting + _MATRICES))

    def _extra_shapes(self, functions: int) -> dict[str, tuple[int, ...]]:
        """The shape at each point of those fields of `Grid` that the extra inputs need."""
        fitting = _rounded_up(self.fitting.nao)
        fields = {
            "lapl": ("laplacians", (functions,)),
            "exx": ("coulomb", (fitting,)),
            "lr_exx": ("long_range", (2, fitting)),
        }
        return dict(fields[name] for name in self.extras)

    @functools.cached_property
    def _root(self) -> Floats:
        return inverse_root(self.fitting.intor("int2c2e"))

    def _extra_values(self, field: str, points: Floats, functions: Any) -> Floats:
        if field == "laplacians":
            return laplacians_of(dft.numint.eval_ao(self.mol, points, deriv=2)).T[functions]
        if field == "coulomb":
            return self._root @ potentials(self.fitting, points)
        omega: Any = self.omega_on_grid
        return self._root @ np.array([f(self.fitting, points, omega) for f in (potentials, potential_slopes)])

    def _fitted(self, padding: PaddedShape) -> Fitted:
        if reads_exact_exchange(self.extras):  # the potentials on the grid are those of the same combinations
            return self._in_blocks(self._root @ df.incore.aux_e2(self.mol, self.fitting, aosym="s2ij").T, padding)
        return self._in_blocks(df.incore.cholesky_eri(self.mol, auxmol=self.fitting, max_memory=1e9), padding)

    def _blocks(self, used: int, least: int, block: int) -> tuple[int, int]:
        """The number of blocks in use, and that with padding. A GPU computes the padding, so it gets only `least`."""
        count = max(math.ceil(used / block), 1)
        return count, max(round_count(count), least // block) if self.on_cpu or least else count

    def _loop_count(self, count: int) -> Any:
        """A GPU goes through the padding too: with a count in an array it would wait for the host at each block."""
        return np.int32(count) if self.on_cpu else None

    def _grid(self, grids: Any, dtype: Any, least: PaddedShape) -> Grid:
        (weights, coordinates, _, negligible), indices = self._screened(grids, dtype, least)
        size, functions = self.block.points, self._functions_on_block(grids, dtype, least)
        extra_shapes = self._extra_shapes(functions) if grids is self.grids else {}
        count, blocks = self._blocks(len(weights), least.points, size)
        if self.has_whole_grid_term:  # which computes on the padding too
            blocks = min(blocks, rounded_size(count))
        values = self.allocate((blocks, functions, 4, size), dtype)
        extras = {field: zeros((blocks, *shape, size), dtype) for field, shape in extra_shapes.items()}
        values[:count, self.mol.nao :] = values[count - 1 : count if self.on_cpu else blocks] = 0
        for i in range(count):
            points, on_block = coordinates[i * size : (i + 1) * size], slice(None) if indices is None else indices[i]
            block = dft.numint.eval_ao(self.mol, points, deriv=1, cutoff=negligible)
            values[i, : self.mol.nao, :, : len(points)] = block.transpose(2, 0, 1)[on_block]
            for field, array in extras.items():
                block = self._extra_values(field, points, on_block)
                array[i, *map(slice, block.shape)] = block
        weights = padded(weights, (blocks * size,)).reshape(blocks, size)
        coordinates = padded(coordinates, (blocks * size, 3)).reshape(blocks, size, 3).mT
        indices = None if indices is None else padded(indices, (blocks, functions))
        values = values.reshape(blocks, functions, -1)
        return Grid(values, weights, coordinates, self._loop_count(count), **extras, function_indices=indices)

    def _in_blocks(self, factors: Floats, padding: PaddedShape) -> Fitted:
        size = self.block.fitting_functions
        count, blocks = self._blocks(self.fitting.nao, padding.fitting_functions, size)
        whole = self.allocate((blocks * size, padding.functions * (padding.functions + 1) // 2), float)
        whole[: (count if self.on_cpu else blocks) * size] = 0
        whole[: len(factors), : factors.shape[1]] = factors
        return Fitted(whole.reshape(blocks, size, -1), self._loop_count(count))

    def _ranged(self, padding: PaddedShape) -> Ranged:
        """B = W T, for the integrals T of three centres and the root W of the inverse metric M."""
        omega, is_short = self.ranges.omega, self.ranges.alpha == 0

        def integrals(omega: float) -> tuple[Floats, Floats]:
            signed = -omega if is_short else omega
            with self.mol.with_range_coulomb(signed), self.fitting.with_range_coulomb(signed):
                return df.incore.aux_e2(self.mol, self.fitting, aosym="s2ij").T, self.fitting.intor("int2c2e")

        three, metric = integrals(omega)
        root = inverse_root(metric)
        factors, step = root @ three, _OMEGA_STEP * omega
        ends = zip(integrals(omega + step), integrals(omega - step), strict=True)
        three_slope, metric_slope = ((above - below) / (2 * step) for above, below in ends)
        slope = root @ three_slope - 0.5 * (root @ metric_slope @ root.T) @ factors
        fitted = self._in_blocks(factors, padding)
        slope = self._in_blocks(slope, padding).factors
        return Ranged(fitted.factors, slope, fitted.count, np.float64(omega), np.bool_(is_short))

    def _rotation_generators(self) -> Floats:
        """r × ∇ about each axis that leaves the nuclei in place: three for an atom, and one for a linear molecule."""
        centre = self.mol.atom_coords().mean(axis=0)
        places = self.mol.atom_coords() - centre
        _, axes = np.linalg.eigh(places.T @ places)
        is_free = [np.abs(np.cross(places, axis)).max() < _OFF_AXIS for axis in axes.T]
        with self.mol.with_common_origin(centre):
            return np.tensordot((axes * is_free).T, self.mol.intor("int1e_cg_irxp"), 1)

    def _guess(self, spins: int, has_equal_spins: bool) -> Floats:
        if spins == 2 and has_equal_spins:  # with the spins' symmetry broken
            return np.array(scf.uhf.init_guess_by_minao(self.mol))
        return np.array([scf.hf.init_guess_by_minao(self.mol) / spins] * spins)

    def system(self, spins: int, dtype: Any, least: PaddedShape, electrons: Any = None) -> System:
        mol, functions = self.mol, self._functions(least)
        electrons = np.array(mol.nelec) if electrons is None else electrons
        width = min(max(8 * math.ceil(max(*electrons, 1) / 8), least.orbitals), functions)
        padding = least._replace(functions=functions)
        overlap = mol.intor_symmetric("int1e_ovlp")
        norms, vectors = np.linalg.eigh(overlap)
        orthonormal = vectors[:, norms > _DEPENDENT] / np.sqrt(norms[norms > _DEPENDENT])
        if max(electrons) > orthonormal.shape[1]:
            raise ValueError(
                f"the basis has {orthonormal.shape[1]} orbitals for {max(electrons):g} electrons of one spin"
            )
        with mol.with_common_origin((0, 0, 0)):
            position = mol.intor("int1e_r")
        matrices = {"core": scf.hf.get_hcore(mol), "overlap": overlap, "orthonormal": orthonormal, "position": position}
        matrices |= {
            "tilt": symmetry_breaking_field(mol),
            "turns": self._rotation_generators(),
            "guess": self._guess(spins, electrons[0] == electrons[1]),
        }
        on_host = System(
            **{key: padded(x, (*x.shape[:-2], functions, functions)) for key, x in matrices.items()},
            filled=electrons[:spins],
            nuclear_energy=np.float64(mol.energy_nuc()),
            nuclear_dipole=mol.atom_charges() @ mol.atom_coords(),
            grid=self._grid(self.grids, dtype, least),
            fitted=self._fitted(padding),
            ranged=self._ranged(padding) if self.ranges.omega else None,
            nonlocal_grid=None if self.nonlocal_grids is None else self._grid(self.nonlocal_grids, dtype, least),
            pairs=jax.tree.map(_rounded_pairs, Nuclei(mol).pairs()) if self.has_d3 else None,
            width=width,
            functions=mol.nao,
            levels=orthonormal.shape[1],
            nuclei=nuclei_of(mol),
            long_range_omega=self.omega_on_grid,
        )
        return jax.device_put(on_host)


def _rounded_pairs(array: Floats) -> Floats:
    return padded(array, (max(256, 2 ** len(array).bit_length()),))


def symmetry_breaking_field(mol: Any) -> Floats:
    """A weak field that orients a partly occupied shell, whose energy on a grid depends on where it points."""
    with mol.with_common_origin(mol.atom_coords().mean(axis=0)):
        return np.tensordot(_AXES, mol.intor("int1e_rr")[::4], 1)


def _centres(grids: Any) -> Floats:
    """Where the nuclei were when a grid was built: the commonest value of each coordinate among an atom's points."""
    centres = grids.mol.atom_coords()
    if grids.coords is None or grids.atm_idx is None or len(grids.atm_idx) != len(grids.coords):  # not PySCF's points
        return centres
    for atom in np.unique(grids.atm_idx[grids.atm_idx >= 0]):
        for axis, coordinates in enumerate(grids.coords[grids.atm_idx == atom].T):
            values, counts = np.unique(coordinates, return_counts=True)
            centres[atom, axis] = values[counts.argmax()]
    return centres


def _grids(mol: Any, grid: Any, name: str) -> Any:
    if isinstance(grid, dft.Grids):
        if not np.array_equal(grid.mol.atom_charges(), mol.atom_charges()):
            raise ValueError(f"{name} is the grid of another molecule")
        if (distance := np.abs(_centres(grid) - mol.atom_coords()).max()) > _OFF_AXIS:
            raise ValueError(
                f"{name} is the grid of another geometry, in which a nucleus lies {distance:.2g} bohr away; "
                "build a new one with dft.Grids(mol)"
            )
        return grid.copy()
    if not isinstance(grid, (int, np.integer)) or isinstance(grid, bool) or grid not in range(10):
        raise ValueError(f"{name} must be one of PySCF's levels, from 0 to 9, or a dft.Grids, not {grid!r}")
    return dft.Grids(mol).set(level=grid)


def _check(mol: Any, dtype: Any, platform: str | None) -> None:
    check_precision()
    if not isinstance(mol, gto.Mole):
        raise TypeError(f"expected a molecule of PySCF's, as from gto.M, but got {type(mol).__name__}")
    if not mol.nbas:
        raise ValueError("the molecule has no basis functions; call mol.build() first")
    if not (is_finite := np.isfinite(mol.atom_coords()).all(axis=1)).all():
        raise ValueError(f"the coordinates of atom {is_finite.argmin()} of the molecule are not finite")
    if mol.omega:
        raise ValueError(f"mol.omega = {mol.omega} would screen every integral; omega belongs to the model")
    if np.dtype(dtype) not in _NEGLIGIBLE:
        raise ValueError(f"dtype must be float64 or float32, not {np.dtype(dtype)}")
    if platform not in (None, "cpu", "gpu"):
        raise ValueError(f'platform must be "cpu" or "gpu", not {platform!r}')


def _electron_counts(electrons: Any) -> Floats:
    """The checked numbers of electrons as a NumPy array, also under `jax.grad`."""
    counts = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_tracer(x) else x, electrons)
    if is_traced(counts):
        raise ValueError("electrons cannot be traced by jit or vmap; there, replace the field `filled` of a system")
    counts = np.asarray(counts)
    if counts.shape != (2,) or counts.dtype.kind not in "fiu" or not np.all((counts >= 0) & (counts < np.inf)):
        raise ValueError(f"electrons must be two numbers of at least 0, for spin up and spin down, not {electrons!r}")
    return counts


def build(
    mol: Any,
    grid: Any,
    model: Model | PathLike | None,
    auxbasis: Any,
    nonlocal_grid: Any,
    unrestricted: bool,
    dtype: Any,
    platform: str | None,
    electrons: Any = None,
) -> System:
    """`kohn_sham.system`, which describes the arguments."""
    _check(mol, dtype, platform)
    counts = _electron_counts(mol.nelec if electrons is None else electrons)
    advice = "choose a smaller basis or grid, or use attach with PySCF's own solver"
    what = f"a system of {mol.natm:,} atoms and {mol.nao:,} functions"
    least = 4.0 * mol.nao * (mol.nao**2 + np.dtype(dtype).itemsize * _LEAST_POINTS * mol.natm)
    check_arrays(what, least, advice, "or more of memory")  # a vast grid would take minutes to build
    model = None if model is None else functional(model)
    nonlocal_grids = None if nonlocal_grid is None else _grids(mol, nonlocal_grid, "nonlocal_grid")
    builder = Builder(mol, _grids(mol, grid, "grid"), fitting_functions(mol, auxbasis), model, nonlocal_grids, platform)
    check_arrays(what, builder.nbytes(dtype, PaddedShape()), advice)
    spins = 2 if unrestricted or counts[0] != counts[1] or is_traced(electrons) else 1
    with serial_blas(mol.nao):
        system = builder.system(spins, dtype, PaddedShape(), counts if electrons is None else counts.astype(float))
    return dataclasses.replace(system, filled=jnp.array(electrons, float)) if is_traced(electrons) else system
