"""The uniform electron gas as a differentiable JAX backend. Hartree atomic units throughout."""

from ueg_jax import _collector

with _collector.paused():
    from ueg_jax import _moved, limits, metals, semilocal, warm  # noqa: F401 (`_moved` works by being imported)
    from ueg_jax._devices import fast_compile_options
    from ueg_jax._version import __version__
    from ueg_jax.catalogue import functional_names
    from ueg_jax.compiler.xla_cache import enable_compilation_cache
    from ueg_jax.conditions import check_conditions
    from ueg_jax.data import Dataset, qmc, qmc_names, read_data
    from ueg_jax.evaluation import Evaluation, SemilocalEvaluation, evaluate
    from ueg_jax.evaluation.sums import grid_sum
    from ueg_jax.fitting import (
        FitResult,
        bootstrap,
        cross_validate,
        error_band,
        fit,
        percentile_band,
        sample,
        score,
        susceptibility_score,
    )
    from ueg_jax.fitting.trust import trusted_range
    from ueg_jax.functionals import Functional
    from ueg_jax.functionals.neural import neural
    from ueg_jax.functionals.whole_grid import Nonlocal
    from ueg_jax.gas import Spin
    from ueg_jax.holes import Hole, hole_names, on_top, pair_distribution, structure_factor
    from ueg_jax.interop.export import export
    from ueg_jax.model import parameter
    from ueg_jax.observables import (
        compressibility,
        correlation_energy,
        crystallization,
        ferromagnetic_transition,
        kinetic_correlation,
        potential_correlation,
        spin_stiffness,
        spin_susceptibility,
        total_energy,
    )
    from ueg_jax.response import density_response, local_field_factor, local_field_names, xc_kernel
    from ueg_jax.semilocal import Semilocal, SemilocalExchange
    from ueg_jax.storage import functional, hole, load, local_field, save

__all__ = [
    "Dataset",
    "Evaluation",
    "FitResult",
    "Functional",
    "Hole",
    "Nonlocal",
    "Semilocal",
    "SemilocalEvaluation",
    "SemilocalExchange",
    "Spin",
    "__version__",
    "bootstrap",
    "check_conditions",
    "compressibility",
    "correlation_energy",
    "cross_validate",
    "crystallization",
    "density_response",
    "enable_compilation_cache",
    "error_band",
    "evaluate",
    "export",
    "fast_compile_options",
    "ferromagnetic_transition",
    "fit",
    "functional",
    "functional_names",
    "grid_sum",
    "hole",
    "hole_names",
    "kinetic_correlation",
    "limits",
    "load",
    "local_field",
    "local_field_factor",
    "local_field_names",
    "metals",
    "neural",
    "on_top",
    "pair_distribution",
    "parameter",
    "percentile_band",
    "potential_correlation",
    "qmc",
    "qmc_names",
    "read_data",
    "sample",
    "save",
    "score",
    "semilocal",
    "spin_stiffness",
    "spin_susceptibility",
    "structure_factor",
    "susceptibility_score",
    "total_energy",
    "trusted_range",
    "warm",
    "xc_kernel",
]
