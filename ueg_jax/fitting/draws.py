"""Random models drawn from the covariance of a fit, and the percentile bands of observables over them."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._warnings import warn
from ueg_jax.fitting.record import recorded_bounds
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.fitting.uncertainty import Observable, Uncertainty, uncertainty_of
from ueg_jax.model import Model, nameless
from ueg_jax.numerics.precision import unshared

ONE_SIGMA = 0.6826894921370859
"""The share of a Gaussian that lies within one standard deviation of its mean."""

_MOST_ROUNDS = 1000  # of drawing again what fell outside the bounds
_AT_ONCE = 100  # models under one vmap


def _drawn_values(uncertainty: Uncertainty, key: Array | int, count: int) -> Vector:
    """One row of the uncertain entries for each draw. The same key gives the same rows in any precision and device."""
    if not (isinstance(count, (int, np.integer)) and count >= 1):
        raise ValueError(f"the number of draws must be a whole number ≥ 1, not {count!r}")
    model, selection, factor = uncertainty
    key = jax.random.key(key) if isinstance(key, (int, np.integer)) else key
    rng, mean = np.random.default_rng(np.asarray(jax.random.key_data(key))), selection.take(model)
    low, high = recorded_bounds(model, selection)
    kept = np.empty((0, len(mean)))
    for _ in range(_MOST_ROUNDS):
        values = mean + factor.draw(rng, count)
        kept = np.concatenate([kept, values[((low <= values) & (values <= high)).all(axis=1)]])
        if len(kept) >= count:
            return kept[:count]
    raise ValueError(
        f"fewer than one in {_MOST_ROUNDS:,} draws from the covariance of {model.label} lies within the bounds of its "
        "fit; keep fixed the parameters that are on a bound, or give them priors"
    )


def sample(model: Model, key: Array | int, count: int) -> Any:
    """`count` draws from the Gaussian of a fitted model's covariance, as one model whose leaves have a leading axis.

    `key` is a JAX random key or a seed. The draws lie within the bounds of the fit. Raises ValueError where
    `error_band` does.

    >>> import jax
    >>> import ueg_jax as ueg
    >>> draws = sample(ueg.functional("dpi_qmc"), jax.random.key(0), 1000)
    >>> print(draws.b1.shape, f"{jax.vmap(lambda model: model(2.0))(draws).mean():.4f}")
    (1000, 3) -0.0448
    """
    uncertainty = uncertainty_of(model, "sample")
    values, start = _drawn_values(uncertainty, key, count), 0
    leaves, structure = jax.tree.flatten(model)
    for i, positions in enumerate(uncertainty.selection.positions):
        shape = (count, *np.shape(leaves[i]))
        if positions:
            flat = np.tile(np.ravel(leaves[i]).astype(np.float64), (count, 1))
            flat[:, list(positions)] = values[:, start : start + len(positions)]
            leaves[i], start = flat.reshape(shape), start + len(positions)
        else:
            leaves[i] = (jnp if isinstance(leaves[i], jax.Array) else np).broadcast_to(leaves[i], shape)
    return jax.tree.unflatten(structure, leaves)


def observed(model: Model, selection: Selection, table: Vector, observable: Observable) -> Vector:
    """observable(model) in float64 with each row of the table as the selected entries, along a first axis."""
    model = unshared(nameless(model))
    with jax.enable_x64(True):
        batched = jax.jit(jax.vmap(lambda values: jnp.asarray(observable(selection.put(model, values)))))
        size = min(len(table), _AT_ONCE)
        batches = np.resize(table, (-(-len(table) // size), size, table.shape[1]))  # the last is padded from the start
        return np.concatenate([batched(batch) for batch in batches])[: len(table)]


def percentiles(values: Vector, coverage: float) -> tuple[Vector, Vector, Vector]:
    """The low end, the median and the high end of the central interval along the first axis, leaving out NaN."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must lie between 0 and 1, not {coverage}")
    if missing := np.isnan(values).sum(axis=0).max():
        warn(f"the observable is NaN for {missing:,} of the {len(values):,} models, which the band leaves out")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # NumPy's own, where all are NaN
        low, median, high = np.nanquantile(values, [(1 - coverage) / 2, 0.5, (1 + coverage) / 2], axis=0)
    return low, median, high


def percentile_band(
    model: Model, observable: Observable, *, coverage: float = ONE_SIGMA, samples: int = 2000, seed: int = 0
) -> tuple[Vector, Vector, Vector]:
    """The low end, the median and the high end of the central interval of observable(model) over draws by `sample`.

    Unlike `error_band`, it does not assume that the observable is linear in the parameters. The observable has to
    work under `jax.vmap`. Draws for which it is NaN are left out, with a warning.

    >>> import ueg_jax as ueg
    >>> low, median, high = percentile_band(ueg.functional("dpi_qmc"), lambda gas: ueg.spin_susceptibility(gas, 20.0))
    >>> print(high - median > 1.3 * (median - low))
    True
    """
    uncertainty = uncertainty_of(model, "percentile_band")
    table = _drawn_values(uncertainty, seed, samples)
    return percentiles(observed(model, uncertainty.selection, table, observable), coverage)
