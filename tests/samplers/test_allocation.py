"""The pieces that only large data reaches, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from dpslice_jax import families, streams
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.gaussian import DiagonalAtom
from tests import exact
from tests.cases import BACKENDS, on


@BACKENDS
def test_allocation_has_the_masked_probabilities(backend):
    rng = np.random.default_rng(0)
    n, live = 20_000, 14
    data = rng.normal(size=n).astype(np.float32)
    weights = np.zeros(24, np.float32)
    weights[:live] = rng.permutation(
        [1, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 6e-3, 5e-3, 4e-3, 3e-3, 2e-3, 1e-3]
    )
    means = rng.normal(size=(24, 1)).astype(np.float32)
    means[live:] = np.nan  # empty slots must stay out
    slices = rng.random(n).astype(np.float32)
    rows = Rows.of(jnp.asarray(data[None]))
    padded = np.pad(slices, (0, rows.padded - n), constant_values=np.inf)
    atoms = jax.vmap(DiagonalAtom.of)(jnp.asarray(means), jnp.zeros_like(means))

    def draw(backend, key):
        uniforms = streams.from_key(key)
        sticks = jnp.int32(live), jnp.asarray(weights), jnp.asarray(padded)
        family = families.KnownVarianceNormal()
        labels, ordered = backend.allocate_under_slices(uniforms, family, rows, atoms, *sticks)
        return ordered.mean[labels[:n], 0]

    chosen = np.stack([*map(on(backend, draw), jax.random.split(jax.random.key(0), 100))])
    visible = weights[:live] >= slices[:, None]
    log_mass = np.where(visible, -0.5 * (data[:, None] - means[:live, 0]) ** 2, -np.inf)
    expected = special.softmax(log_mass, axis=1)
    hits = chosen[..., None] == means[:live, 0]
    assert hits.any(axis=2).all()
    assert not hits[:, ~visible].any()
    for part in (data < 0, data >= 0):
        counts, means = hits[:, part].sum(axis=1), expected[part].sum(axis=0)
        common = means > 5
        assert exact.averages_to(counts[:, common], means[common])
        # The others are too rare for the t distribution, and their totals are Poisson.
        low, high = stats.poisson.interval(1 - exact.FALSE_ALARM / live, len(counts) * means)
        assert ((low <= counts.sum(axis=0)) & (counts.sum(axis=0) <= high))[~common].all()


@BACKENDS
def test_running_count_is_the_cumulative_sum(backend):
    mask = np.random.default_rng(0).random(1001) < 0.3
    np.testing.assert_array_equal(
        on(backend, lambda b, a: b.running_count(a))(jnp.asarray(mask)), mask.cumsum()
    )
