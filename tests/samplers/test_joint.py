"""Joint-distribution tests.

Each replicate draws parameters and data from the model, in NumPy, and starts a chain at
those parameters. That start is an exact posterior draw, so if the kernel keeps the
posterior, any function of parameters and data has the same mean before and after.
"""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dpslice_jax as dp
from dpslice_jax import families, streams
from dpslice_jax._backend import one_function as native
from dpslice_jax.data.rows import Points
from dpslice_jax.data.tables import read_table
from dpslice_jax.inference.methods import KERNELS
from dpslice_jax.inference.model import DEFAULT_ALPHA, build_model
from dpslice_jax.samplers import hyperparameters
from dpslice_jax.samplers.state import initial_state
from tests import exact


def default_model(family, n, d):
    """The default model in working units. Untied data gives it no rounding variance."""
    data = np.random.default_rng(0).normal(size=(n, d))
    model, *_ = build_model(read_table(data), family, DEFAULT_ALPHA)
    assert not model.family.rounding_variance.any()
    return model


def simulate(rng, model, blank):
    family, n = model.family, len(blank.labels)
    alpha, kappa, scale = (
        rng.gamma(p.shape, 1 / p.rate) for p in (model.alpha, family.kappa, family.scale)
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


def keeps_the_joint(model, n, replicates, steps, method="slice", split_merge=True, looped=True):
    """`looped` picks the CPU's form of the kernel, and otherwise the array form."""
    rng = np.random.default_rng(1)
    blank = initial_state(np.zeros(n, np.int32), model, 256)
    kernel = KERNELS[method](split_merge)

    @functools.partial(jax.jit, compiler_options=native.OPTIONS)
    def advance(key, state, points):
        def step(state, t):
            state, info, _ = kernel(
                streams.from_key(key).fold(t), state, model._replace(points=points)
            )
            return state, info.overflow

        with native.allowed() if looped else contextlib.nullcontext():
            return jax.lax.scan(step, state, jnp.arange(steps))

    changes = []
    for key in jax.random.split(jax.random.key(0), replicates):
        state, data = simulate(rng, model, blank)
        moved, overflow = jax.device_get(advance(key, state, Points.of(data.T.astype(np.float32))))
        assert not overflow.any()
        changes.append(features(moved, data) - features(state, data))
    assert np.mean(np.array(changes)[:, 2] != 0) > 0.3, "the chains must move"
    return exact.averages_to(np.array(changes), 0)


@pytest.mark.parametrize(
    ("family", "looped"),
    [(families.MultivariateNormal(), True), (families.DiagonalNormal(), False)],
)
def test_the_default_kernel_keeps_the_joint_distribution(family, looped):
    model = default_model(family, 12, 2)
    assert keeps_the_joint(model, 12, replicates=2000, steps=10, looped=looped)


def test_it_does_so_on_data_large_enough_for_batches_and_stages():
    assert keeps_the_joint(
        default_model(families.Normal(), 2500, 1), 2500, replicates=500, steps=12
    )


@pytest.mark.parametrize(("method", "looped"), [("collapsed_slice", True), ("crp", False)])
def test_so_do_sweeps_over_several_windows(method, looped):
    model = default_model(families.Normal(), 40, 1)
    assert keeps_the_joint(
        model, 40, replicates=1500, steps=5, method=method, split_merge=False, looped=looped
    )


def test_letting_empty_slots_into_the_hyperparameter_update_fails(monkeypatch):
    def with_zeroed_slot(stream, family, state, atoms, number):
        live = jnp.arange(len(atoms.root)) < number
        atoms = jax.tree.map(lambda a: (a.T * live).T, atoms)
        return hyperparameters.update_base(stream, family, state, atoms, number + 1)

    monkeypatch.setattr(dp.samplers.iteration, "update_base", with_zeroed_slot)
    model = default_model(families.Normal(), 12, 1)
    assert not keeps_the_joint(model, 12, replicates=2000, steps=10, split_merge=False)
