"""The constraints that hold for any weights."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.semilocal.forms import B88, PlainPBE, Whole, network, saturated, shaken
from tests.semilocal.points import fields, inputs, run, sample, uniform_tau
from tests.support import POINTS, close, densities, difference, quick
from ueg_jax.semilocal import Semilocal, enhancement_factor, parts

PARENTS = quick(["pbe", "r2scan"], "pbe")
ROWS = inputs(sample())
WIDE = inputs(sample(1e-12, 1e6, polarization=1.0, seed=1))
SWAP = [1, 0, 4, 3, 2, 6, 5]


@functools.cache
def wild(parent):
    """Networks with large weights, from barely to wholly saturated."""
    net = network(parent)
    return [shaken(net, size, seed) for seed, size in enumerate((1.0, 1.0, 3.0, 10.0, 100.0, 1e4))]


def same(actual, expected, rtol):
    for name, values in fields(expected).items():
        assert (np.abs(fields(actual)[name] - values) <= rtol * np.abs(values).max(axis=0)).all(), name


@pytest.mark.parametrize(
    "parent", quick(["pbe", "r2scan", "pbe_x", "r2scan_c", "pbe_x+pw92", "slater+pbe_c", "pbe_x+r2scan_c"], "pbe")
)
def test_starts_as_its_parent_and_can_leave_it(parent):
    net, base = network(parent), ueg.functional(parent)
    assert (net.kind, net.rung, net.name) == (base.kind, base.rung, f"neural_{parent}")
    same(run(net, ROWS), run(base, ROWS), 1e-11)
    for part in ("exchange", "correlation"):
        if getattr(net, part) is not None:
            moved = net.replace(**{f"{part}.biases.2": [10.0]})
            assert np.abs(run(moved, ROWS).zk / run(net, ROWS).zk - 1).max() > 0.03


@pytest.mark.slow
def test_on_a_users_own_forms():
    base = B88() + PlainPBE(ueg.functional("pw92"))
    net = network(base)
    same(run(net, ROWS), run(base, ROWS), 1e-8)  # the paper's form cancels
    ratio = run(shaken(net, 100.0), ROWS).zk / run(base, ROWS).zk
    assert 0.5 < ratio.min() < ratio.max() < 1.5 and np.ptp(ratio) > 0.1


def test_what_it_cannot_keep_the_constraints_of_is_refused():
    class Opaque(Semilocal):
        kind = "exchange"

        def formula(self, rs, spin, reduced):
            return -(1 + reduced.p) / rs

    with pytest.raises(ValueError, match="Whole contains exchange and correlation in one formula"):
        network(Whole(ueg.functional("pbe")))
    with pytest.raises(ValueError, match=r"enhancement factor of Opaque.*SemilocalExchange"):
        network(Opaque())
    with pytest.raises(ValueError, match="window is for a network on a local"):
        network("pbe", window=(1.0, 2.0))
    with pytest.raises(ValueError, match="width and depth"):
        network("pbe", depth=0)


@pytest.mark.parametrize("parent", PARENTS)
def test_the_uniform_gas_and_its_potentials_are_the_parents(parent):
    up, down = densities(polarization=1.0)
    rows = np.array([up, down, 0 * up, 0 * up, 0 * up, uniform_tau(up), uniform_tau(down)])
    expected = run(ueg.functional(parent), rows)
    for net in wild(parent):
        same(run(net, rows), expected, 1e-11)
        close(net(2.0, 0.4), ueg.functional(parent)(2.0, 0.4), rtol=1e-15)


@pytest.mark.parametrize("parent", PARENTS)
def test_symmetric_in_the_spins_and_bounded(parent):
    base = run(ueg.functional(parent), WIDE).zk
    for net in wild(parent):
        out = run(net, WIDE)
        assert all(np.isfinite(x).all() for x in fields(out).values())
        assert (out.zk / base > 0).all() and (out.zk / base < 2).all()
        close(run(net, WIDE[SWAP]).zk, out.zk, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("parent", ["pbe", "r2scan"])
def test_exchange_scales_with_length_and_spin(parent):
    stretch = 2.0 ** np.array([3, 3, 8, 8, 8, 5, 5])[:, None]
    up, down = ROWS[[0, 0, 2, 2, 2, 5, 5]], ROWS[[1, 1, 4, 4, 4, 6, 6]]
    for net in wild(parent):
        exchange = parts(net).exchange
        zk = run(exchange, ROWS).zk
        close(run(exchange, ROWS * stretch).zk, 2 * zk, rtol=1e-9)
        halves = ROWS[0] * run(exchange, up).zk + ROWS[1] * run(exchange, down).zk
        close((ROWS[0] + ROWS[1]) * zk, halves, rtol=1e-12)


@pytest.mark.parametrize("parent", quick(["pbe", "pbesol", "r2scan"], "pbe"))
def test_lieb_oxford_and_signs(parent):
    s, alpha = np.append(0, np.geomspace(1e-2, 1e8, 60)), np.append(0, np.geomspace(1e-2, 1e8, 21))
    s, alpha, rs, zeta = np.meshgrid(s, alpha, np.geomspace(1e-3, 1e8, 12), [0, 0.5, 0.8, 0.9, 0.97, 1], sparse=True)
    net = network(parent)
    for moved in [saturated(net, 1), saturated(net, -1), shaken(net, 10.0)]:
        exchange, correlation = parts(moved)
        f_x, f_c = (np.asarray(enhancement_factor(part, s, alpha, rs, zeta)) for part in (exchange, correlation))
        assert f_x.min() > 0 and f_x[..., 0].max() <= 1.804 * (1 + 1e-15)
        assert (f_x + f_c).max() <= 2 ** (1 / 3) * 1.804 * (1 + 1e-15)
        assert (f_c * np.sign(enhancement_factor(parts(net).correlation, s, alpha, rs, zeta)) >= 0).all()


@pytest.mark.slow
def test_one_electron_has_no_correlation_on_r2scan():
    n, sigma, zero = WIDE[0] + WIDE[1], WIDE[2] + WIDE[4], np.zeros(POINTS)
    rows = np.array([n, zero, sigma, zero, zero, sigma / (8 * n), zero])
    for net in wild("r2scan_c"):
        close(run(net, rows).zk, 0.0, atol=1e-14)


@pytest.mark.parametrize("parent", PARENTS)
def test_potentials_are_the_slopes_of_the_energy(parent):
    net, rows = wild(parent)[0], inputs(sample(parallel=True))
    rows[3] *= 0.9
    rows[5:] *= 1.01
    slopes = np.concatenate(list(fields(run(net, rows)).values())[1:])

    def energy(x, i):
        moved = rows.copy()
        moved[i] *= x
        return (moved[0] + moved[1]) * run(net, moved).zk

    for i in range(7):
        close(
            (difference(functools.partial(energy, i=i), 1.0, 1e-6) - rows[i] * slopes[i]) / energy(1, 0), 0, atol=1e-7
        )


@pytest.mark.slow
def test_training_moves_only_the_networks():
    net = network("r2scan", width=4, depth=1)
    own, rest = eqx.partition(net, net.trainable())
    assert [x.shape for x in jax.tree.leaves(own)] == [(2, 4), (4, 1), (4,), (1,), (4, 4), (4, 1), (4,), (1,)]
    target = run(ueg.functional("pbe"), ROWS).zk

    @jax.jit
    @jax.value_and_grad
    def loss(own):
        return ((run(eqx.combine(own, rest), ROWS, order=0).zk / target - 1) ** 2).mean()

    before, gradient = loss(own)
    after, _ = loss(jax.tree.map(lambda x, slope: x - 100 * slope, own, gradient))
    assert after < 0.9 * before
