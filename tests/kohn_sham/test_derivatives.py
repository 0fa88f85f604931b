"""Against finite differences, along a seeded direction in which every parameter moves."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import ueg_jax as ueg
from tests.kohn_sham.molecules import molecule, plain, system
from tests.support import close, trained_network
from ueg_jax.kohn_sham import response, solve, stack

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")]

PBE = ueg.functional("pbe")


def observed(model, system, r2, **options):
    out = solve(model, system, tolerance=1e-8, **options)
    spread = jnp.vdot(system.by_spin(out.density_matrix).sum(axis=0), r2)
    entry = out.orbitals.reshape(-1, *out.orbitals.shape[-2:])[0, 0, :2] ** 2
    lowest = out.orbital_energies.ravel()[:2].sum()
    return jnp.array([out.energy, system.dipole(out.density_matrix).sum(), spread, out.xc_energy, lowest, entry.sum()])


@functools.cache
def compiled(**options):
    return jax.jit(jax.jacrev(functools.partial(observed, **options)))


def alike(names, model):
    """As members of one batch, which have one shape and so compile once."""
    batch = stack(system(name, model) for name in names)
    for i, name in enumerate(names):
        r2 = molecule(name).intor("int1e_r2")
        yield jax.tree.map(lambda x, i=i: x[i], batch), np.pad(r2, (0, batch.core.shape[-1] - len(r2)))


def check(model, system, r2, **options):
    values, unravel = ravel_pytree(model)
    direction = values * np.random.default_rng(0).uniform(0.5, 1, values.shape)
    if model.name == "b3lyp":  # whose gas has 4c − b² next to 0, under a root
        direction *= np.concatenate(
            [np.full(np.size(x), 0.0 if "gas" in key else 1.0) for key, x in model.parameters().items()]
        )
    slopes = compiled(**options)(model, system, r2)
    along = np.hstack([np.reshape(x, (6, -1)) for x in jax.tree.leaves(slopes)]) @ direction
    above, below = (observed(unravel(values + x * direction), system, r2, **options) for x in (1e-4, -1e-4))
    close(along, (above - below) / 2e-4, rtol=1e-4, atol=1e-5)
    assert np.abs(along[:3]).max() > 1e-3 or system.filled.sum() == 1


@pytest.mark.parametrize("xc", ["svwn", "pbe", "r2scan", "b3lyp", "camb3lyp", "wb97m-v"])
@pytest.mark.parametrize("names", [("H2O", "N2", "Ne"), ("NH2", "O", "H")], ids=["closed", "open"])
def test_degenerate_levels_and_an_empty_spin(xc, names):
    for member, r2 in alike(names, xc):
        check(ueg.functional(xc), member, r2)


@pytest.mark.parametrize("xc", ["hse06", "blyp-d3bj", "network"])
def test_other_terms(xc):
    model = trained_network("pbe", 0.05) if xc == "network" else ueg.functional(xc)
    check(model, *next(alike(["H2O"], None if xc == "network" else xc)))


def test_smearing():
    for member, r2 in alike(["LiH", "O"], None):
        check(PBE, member, r2, smearing=0.02)


def test_the_slope_in_omega_is_that_of_new_integrals():
    def energy(omega):
        mf = plain(molecule("H2O"), "camb3lyp")
        mf.omega = omega
        return mf.kernel()

    model = ueg.functional("camb3lyp")
    slope = jax.grad(lambda omega: solve(model.replace(omega=omega), system("H2O", "camb3lyp")).energy)(0.33)
    close(slope, (energy(0.331) - energy(0.329)) / 2e-3, rtol=1e-4)


def test_forward_mode_in_a_field_gives_the_polarizability():
    water = system("H2O")

    def dipole(field):
        pulled = dataclasses.replace(water, core=water.core + field * water.position[2])
        return water.dipole(solve(PBE, pulled, tolerance=1e-9).density_matrix)[2]

    close(jax.jvp(dipole, (0.0,), (1.0,))[1], (dipole(1e-4) - dipole(-1e-4)) / 2e-4, rtol=1e-5)


def test_a_batch_has_its_members_gradients_and_a_failed_one_can_be_masked():
    def loss(mu, system, most):
        out = solve(PBE.replace(mu=mu), system, max_cycles=most)
        return out.energy + system.dipole(out.density_matrix)[2], out.converged

    def total(mu, batch, most, masks):
        values, converged = jax.vmap(loss, (None, 0, 0))(mu, batch, most)
        return jnp.where(converged | ~masks, values, 0).sum()

    members, slope = [system("H2O"), system("HF")], jax.jit(jax.grad(total))
    alone = [(loss(0.221, x, 50)[0] - loss(0.219, x, 50)[0]) / 2e-3 for x in members]
    close(slope(0.22, stack(members), np.array([50, 50]), np.False_), sum(alone), rtol=1e-4)
    close(slope(0.22, stack(members), np.array([50, 2]), np.True_), alone[0], rtol=1e-4)
    assert np.isnan(slope(0.22, stack(members), np.array([50, 2]), np.False_))


def test_a_response_that_does_not_converge_is_nan():
    assert np.isnan(response._conjugate_gradients(lambda x: x * np.array([1.0, 0.0]), jnp.ones(2), 1e-8)).all()


def test_a_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda mu: solve(PBE.replace(mu=mu), system("H2O")).energy)(0.22)
