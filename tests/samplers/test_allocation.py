"""The pieces that only large data reaches, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dpslice_jax import families, streams
from dpslice_jax._backend import loops as looped
from dpslice_jax._backend import one_function as native
from dpslice_jax.data.rows import ROW, Points, running_count
from dpslice_jax.families.maths.gaussian import DiagonalAtom
from dpslice_jax.samplers.allocation import allocate
from dpslice_jax.samplers.sticks import Slices
from tests import exact
from tests.cases import natively


@pytest.mark.parametrize("compiled", [jax.jit, natively], ids=["in tiles", "looped"])
def test_allocation_has_the_masked_probabilities(compiled):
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
    points = Points.of(jnp.asarray(data[None]))
    padded = np.pad(slices, (0, points.padded - n), constant_values=np.inf)
    atoms = jax.vmap(DiagonalAtom.of)(jnp.asarray(means), jnp.zeros_like(means))

    def draw(key):
        row = looped.ROW if native.active() else ROW
        cut = Slices(jnp.asarray(padded), jnp.asarray(padded.reshape(-1, row).min(axis=1)))
        family = families.KnownVarianceNormal()
        labels, ordered = allocate(
            streams.from_key(key), family, points, cut, jnp.asarray(weights), atoms, jnp.int32(live)
        )
        return ordered.mean[labels[:n], 0]

    chosen = np.stack([*map(compiled(draw), jax.random.split(jax.random.key(0), 100))])
    visible = weights[:live] >= slices[:, None]
    log_mass = np.where(visible, -0.5 * (data[:, None] - means[:live, 0]) ** 2, -np.inf)
    expected = special.softmax(log_mass, axis=1)
    hits = chosen[..., None] == means[:live, 0]
    assert hits.any(axis=2).all()
    assert not hits[:, ~visible].any()
    for part in (data < 0, data >= 0):
        assert exact.averages_to(hits[:, part].sum(axis=1), expected[part].sum(axis=0))


def test_running_count_is_the_cumulative_sum():
    mask = np.random.default_rng(0).random(1001) < 0.3
    np.testing.assert_array_equal(jax.jit(running_count)(jnp.asarray(mask)), mask.cumsum())
