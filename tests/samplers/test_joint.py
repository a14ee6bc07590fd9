"""Joint-distribution tests.

Each replicate draws parameters and data from the model, in NumPy, and starts a chain at
those parameters. That start is an exact posterior draw, so if the kernel keeps the
posterior, any function of parameters and data has the same mean before and after.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dpslice_jax import families, streams
from dpslice_jax._backend import ARRAYS
from dpslice_jax._backend.cpu import CPU
from dpslice_jax.data.rows import Rows
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.samplers.hyperparameters import update_base
from dpslice_jax.samplers.kernel import Kernel, step
from dpslice_jax.samplers.state import initial_state
from tests import exact
from tests.cases import BACKENDS, DENSE, prepare


def default_model(family, n, d):
    """The default model in working units, for data with no ties."""
    data = np.random.default_rng(0).normal(size=(n, d))
    return prepare(data, family.replace(rounding_variance=0.0), None).model


def simulate(rng, model, blank):
    family, n = model.family, len(blank.labels)
    alpha, kappa, scale = (
        rng.gamma(p.shape, 1 / p.rate) for p in (model.process.alpha, family.kappa, family.scale)
    )
    labels = exact.crp(rng, n, alpha)
    data = np.empty((n, len(scale)))
    for k in range(labels.max() + 1):
        if isinstance(family, families.MultivariateNormal):
            root = np.linalg.cholesky(
                stats.invwishart.rvs(float(family.df), np.diag(scale), random_state=rng)
            )
        else:
            root = np.diag(np.sqrt(scale / rng.gamma(family.shape, size=len(scale))))
        mean = root @ rng.normal(size=len(scale)) / np.sqrt(kappa)
        data[labels == k] = mean + rng.normal(size=data[labels == k].shape) @ root.T
    alpha, kappa, scale = map(np.float32, (alpha, kappa, scale))
    learned = {"kappa": kappa, "scale": scale}
    return dataclasses.replace(blank, labels=labels, alpha=alpha, hyperparameters=learned), data


def features(state, data):
    sizes = np.bincount(state.labels)
    clusters, kappa, scale = np.count_nonzero(sizes), *state.hyperparameters.values()
    means = np.bincount(state.labels, data[:, 0]) / np.maximum(sizes, 1)
    within = np.mean((data[:, 0] - means[state.labels]) ** 2) + 1e-12
    bounded = np.tanh(
        np.log([state.alpha, kappa, *scale, scale[0] / data[:, 0].var(), within / scale[0]]) / 2
    )
    shape = [
        clusters,
        np.sum(sizes == 1),
        sizes.max() / sizes.sum(),
        np.mean(np.diff(state.labels) == 0),
    ]
    return np.array([*shape, *bounded, *bounded**2, clusters * bounded[0]], float)


def keeps_the_joint(model, n, replicates, steps, kernel=None, backend=CPU):
    rng = np.random.default_rng(1)
    blank = initial_state(np.zeros(n, np.int32), model, 256)
    kernel = kernel or choose_kernel("slice", True, model)

    @backend.jit
    def advance(key, state, rows):
        def one(state, t):
            found = kernel(backend, streams.from_key(key).fold(t), state, model._replace(rows=rows))
            return found.state, found.info.overflow

        return jax.lax.scan(one, state, jnp.arange(steps))

    changes = []
    for key in jax.random.split(jax.random.key(0), replicates):
        state, data = simulate(rng, model, blank)
        moved, overflow = jax.device_get(advance(key, state, Rows.of(data.T.astype(np.float32))))
        assert not overflow.any()
        changes.append(features(moved, data) - features(state, data))
    assert np.mean(np.array(changes)[:, 2] != 0) > 0.3, "the chains must move"
    return exact.averages_to(np.array(changes), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "backend"),
    [
        (families.MultivariateNormal(), CPU),
        (families.DiagonalNormal(), ARRAYS),
        (families.MultivariateNormal(), DENSE),
    ],
    ids=["cpu", "arrays", "dense"],
)
def test_the_default_kernel_keeps_the_joint_distribution(family, backend):
    model = default_model(family, 12, 2)
    assert keeps_the_joint(model, 12, replicates=2000, steps=10, backend=backend)


@pytest.mark.slow
@BACKENDS
def test_it_does_so_on_data_large_enough_for_batches_and_stages(backend):
    model = default_model(families.Normal(), 2500, 1)
    assert keeps_the_joint(model, 2500, replicates=500, steps=12, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "backend"), [("collapsed_slice", CPU), ("crp", ARRAYS)])
def test_so_do_sweeps_over_several_windows(method, backend):
    model = default_model(families.Normal(), 40, 1)
    kernel = choose_kernel(method, False, model)
    assert keeps_the_joint(model, 40, replicates=1500, steps=5, kernel=kernel, backend=backend)


@pytest.mark.slow
def test_letting_empty_slots_into_the_hyperparameter_update_fails():
    @step
    def with_zeroed_slot(stream, it):
        number = it.clusters.number
        atoms = jax.tree.map(lambda a: (a.T * (jnp.arange(len(a)) < number)).T, it.atoms)
        wrong = it.replace(atoms=atoms, clusters=it.clusters._replace(number=number + 1))
        return it.replace(learned=update_base.run(stream, wrong).learned)

    model = default_model(families.Normal(), 12, 1)
    steps = choose_kernel("slice", False, model).steps
    kernel = Kernel(tuple(with_zeroed_slot if s == update_base else s for s in steps))
    assert not keeps_the_joint(model, 12, replicates=2000, steps=10, kernel=kernel)
