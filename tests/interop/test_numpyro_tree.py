"""The NUTS transition keeps its target, and has the law of NumPyro's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import hmc_util

from dpslice_jax import streams
from dpslice_jax.interop.numpyro import tree
from tests import exact

CHAINS, DEPTH = 30_000, 6
SHAPES, SCALES = np.array([2.0, 5.0, 9.0], np.float32), np.array([1.0, 2.0, 20.0], np.float32)
_rng = np.random.default_rng(0)
STARTS = (SCALES * np.log(_rng.gamma(SHAPES, size=(CHAINS, 3)))).astype(np.float32)
MOMENTA = _rng.normal(size=(CHAINS, 3)).astype(np.float32)
KEYS = jax.random.split(jax.random.key(0), CHAINS)


def potential(point):
    """Of scaled logs of Gamma variables, which are skewed and have a wall on one side."""
    return jnp.sum(jnp.exp(point / SCALES) - SHAPES * point / SCALES)


def ours(step):
    def one(key, start, momentum):
        grown = tree.grow_tree(
            streams.from_key(key), lambda x: potential(start + x), momentum, step, DEPTH, 8
        )
        steps = grown.leaves - 1
        return start + grown.drawn.position, steps, grown.chances / steps, grown.diverging

    return jax.device_get(jax.jit(jax.vmap(one))(KEYS, STARTS, MOMENTA))


def numpyros(step):
    kinetic, mass = hmc_util.euclidean_kinetic_energy, jnp.ones(3)
    begin, leap = hmc_util.velocity_verlet(potential, kinetic)

    def one(key, start, momentum):
        grown = hmc_util.build_tree(
            leap, kinetic, begin(start, momentum), mass, step, key, max_tree_depth=DEPTH
        )
        steps = grown.num_proposals
        return grown.z_proposal, steps, grown.sum_accept_probs / steps, grown.diverging

    return jax.device_get(jax.jit(jax.vmap(one))(KEYS, STARTS, MOMENTA))


def keeps_the_target(ends):
    before, after = (np.hstack([a, a**2, np.exp(a / SCALES)]) for a in (STARTS, ends))
    return exact.averages_to((after - before).astype(float), 0)


def features(ends, steps, chance, diverging):
    lengths = [steps, steps <= 7, steps == 2**DEPTH - 1, steps & (steps + 1) > 0]
    return np.column_stack([(ends - STARTS) ** 2, *lengths, chance, diverging]).astype(float)


@pytest.mark.parametrize("step", [0.2, 1.1])
def test_a_transition_keeps_the_target_and_goes_as_far_as_numpyros(step):
    found = ours(step)
    assert keeps_the_target(found[0])
    assert exact.averages_to(features(*found) - features(*numpyros(step)), 0)
    # The small step reaches the greatest depth, and the large one diverges.
    assert (found[1] == 2**DEPTH - 1).any() if step < 1 else found[3].any()


def test_a_rule_for_stopping_that_depends_on_the_direction_is_caught(monkeypatch):
    monkeypatch.setattr(
        tree, "_turned", lambda first, last, _: (last * first)[..., 0] <= -first[..., 1]
    )
    assert not keeps_the_target(ours(1.1)[0])


def test_a_density_that_overflows_is_a_divergence():
    def overflowing(x):
        return jnp.where(jnp.abs(x[0]) > 0.5, -jnp.inf, x[0] ** 2)

    grown = tree.grow_tree(streams.from_key(KEYS[0]), overflowing, jnp.ones(1), 1.0, DEPTH, 8)
    assert grown.diverging and grown.drawn.position == 0
