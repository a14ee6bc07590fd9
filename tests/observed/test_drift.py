"""The drift test with latent values, on the default kernel and the default base measure.

Each replicate draws parameters and true values from the model in NumPy, and then what is seen.
"""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._backend.cpu import CPU
from dpslice_jax.data.observed import observe, read_source
from dpslice_jax.data.rows import Rows
from dpslice_jax.data.units import Units
from dpslice_jax.families.maths.gaussian import DiagonalAtom
from dpslice_jax.families.maths.latent import places_of
from dpslice_jax.families.multivariate_normal import FullAtom
from dpslice_jax.families.student import TailedAtom
from dpslice_jax.inference.methods import choose_kernel, for_paths
from dpslice_jax.samplers import latent
from dpslice_jax.samplers.kernel import Kernel, step
from dpslice_jax.samplers.state import initial_state
from tests import exact
from tests.drift import CAPACITY, LOOK, default_model, from_prior, on_one_device

pytestmark = pytest.mark.slow
CUTS, D = np.array([-np.inf, -1.0, 0.0, 1.5, np.inf]), 3
DEGREES = dp.GammaPrior(4.0, 1.0)
# The family, the rows, and each column's share of coarse values and size of errors.
CASES = {
    "censored": (families.MultivariateNormal(), 600, [0.5, 0, 0], [0, 0, 0]),
    "twice censored": (families.MultivariateNormal(), 200, [0.5, 0, 0.5], [0, 1, 0]),
    "ordinal": (families.MultivariateNormal(), 200, [1, 0, 1], [0, 0, 0]),
    "errors": (families.DiagonalNormal(), 600, [0.5, 0, 0], [0, 1, 2]),
    "student": (families.StudentT(DEGREES, df=DEGREES), 600, [0, 0, 0], [0, 0, 0]),
}


def simulate(rng, family, n):
    """The learned parameters, alpha, the labels, each cluster's mean and factor, and the rows."""
    learned = {
        name: from_prior(rng, prior) + np.float32(getattr(prior, "shift", 0))
        for name, prior in family.hyperpriors().items()
    }
    alpha, now = np.float32(rng.gamma(1)), family.replace(**learned)
    labels, scale = exact.crp(rng, n, alpha), np.float64(now.scale)
    if hasattr(family, "df"):
        law = stats.invwishart(float(now.df), np.diag(scale))
        factors = np.linalg.cholesky(law.rvs(labels.max() + 1, rng).reshape(-1, D, D))
    else:
        factors = np.sqrt(scale / rng.gamma(family.shape, size=(labels.max() + 1, 1, D))) * np.eye(
            D
        )
    means = (factors @ rng.normal(size=(len(factors), D, 1)))[..., 0] / np.sqrt(now.kappa)
    noise = (factors[labels] @ rng.normal(size=(n, D, 1)))[..., 0]
    if "tail_df" in learned:
        noise /= np.sqrt(rng.chisquare(now.tail_df, (n, 1)) / now.tail_df)
    return learned, alpha, labels, means, factors, means[labels] + noise


def atoms_of(family, learned, means, factors, slots):
    roots = np.linalg.inv(factors)
    peaks = np.log(np.diagonal(roots, 0, 1, 2) / np.sqrt(2 * np.pi)).sum(axis=1)
    atoms = FullAtom(means, roots, peaks)
    if not hasattr(family, "df"):
        atoms = DiagonalAtom(means, np.diagonal(roots, 0, 1, 2), peaks)
    elif "tail_df" in learned:
        atoms = TailedAtom(*atoms, np.full_like(peaks, learned["tail_df"]))
    return jax.tree.map(lambda a: np.float32(a)[np.arange(slots) % len(a)], atoms)


def seen(rng, true, shares, errors):
    """Which cells are missing, coarse or noisy is the same in every replicate."""
    fixed, frame, ways = np.random.default_rng(0), {}, {}
    for j, column in enumerate(true.T):
        is_coarse, place = fixed.random(len(true)) < shares[j], np.searchsorted(CUTS, column)
        error = errors[j] * fixed.random(len(true))
        column = np.where(fixed.random(len(true)) < 0.1, np.nan, rng.normal(column, error))
        is_coarse &= ~np.isnan(column)
        frame[f"x{j}"] = np.where(is_coarse, CUTS[place - 1], column)
        if shares[j]:
            frame[f"high{j}"] = np.where(is_coarse, CUTS[place], column)
            ways[f"x{j}"] = dp.Censored(upper=f"high{j}")
        elif errors[j]:
            frame[f"error{j}"], ways[f"x{j}"] = error, dp.WithError(f"error{j}")
    table = read_source(pd.DataFrame(frame))
    return observe(table, ways) if ways else table


def features(state, table):
    """Of the parameters together with what was seen."""
    labels = state.labels[: len(table.values)]
    sizes, atoms = np.bincount(labels), jax.tree.map(lambda a: np.float64(a)[labels], state.atoms)
    roots = atoms.root if atoms.root.ndim == 3 else atoms.root[:, None] * np.eye(D)
    covariance = np.linalg.inv(roots.swapaxes(1, 2) @ roots)
    sd = np.sqrt(np.diagonal(covariance, 0, 1, 2))
    z = np.nan_to_num((table.values - atoms.mean) / sd)
    correlations = (covariance / sd[:, None] / sd[:, :, None])[:, [0, 0, 1], [1, 2, 2]]
    each = np.hstack([np.tanh(z), np.tanh(z) ** 2, np.tanh(np.log(sd)), correlations**2])
    learned = np.hstack([state.alpha, *(a for _, a in sorted(state.hyperparameters.items()))])
    shape = [np.count_nonzero(sizes), sizes.max() / sizes.sum()]
    return np.array([*shape, *each.mean(axis=0), *np.tanh(np.log(learned / 2) / 2)])


def keeps_the_joint(name, change=None, replicates=600):
    given, n, shares, errors = CASES[name]
    rng, base = np.random.default_rng(1), default_model(given, n, D)
    family, units = base.family, Units.plain(D)

    def of(table):
        return for_paths(base._replace(rows=Rows.of(family.encode(table, units))))

    @jax.jit
    def places(state, data, true):
        def one(label, point, values):
            atom = jax.tree.map(lambda a: a[label], state.atoms)
            point, values = jax.tree.map(lambda a: a[..., None], (point, values))
            return places_of(family.with_held_places(atom, point, values))[:, 0]

        return jax.vmap(one, (0, -1, 0), -1)(state.labels, data, true)

    model = of(seen(rng, rng.normal(size=(n, D)), shares, errors))
    blank = initial_state(np.zeros(n, np.int32), model, CAPACITY)
    kernel = choose_kernel("slice", True, model)
    if change:  # in the paper's kernel, which compiles soonest
        model, blank = model._replace(rows=model.rows.replace(order=None)), blank.replace(pace=None)
        kernel = Kernel(tuple(map(change, choose_kernel("slice", False, model).steps)))
    advance, changes = on_one_device(kernel, 8, CPU), []
    for key in jax.random.split(jax.random.key(0), replicates):
        learned, alpha, labels, means, factors, true = simulate(rng, family, n)
        atoms = atoms_of(family, learned, means, factors, len(blank.atoms.mean))
        state = blank.replace(labels=labels, alpha=alpha, hyperparameters=learned, atoms=atoms)
        state, table = state.replace(has_atoms=np.True_), seen(rng, true, shares, errors)
        if blank.places is not None:
            state = state.replace(places=places(state, family.encode(table, units), true))
        own = of(table)
        own = own._replace(rows=own.rows.replace(order=None)) if change else own
        moved, overflow = jax.device_get(advance(key, state, own))
        assert not overflow.any()
        changes.append(features(moved, table) - features(state, table))
        if len(changes) % LOOK == 0 and not exact.averages_to(
            np.array(changes), 0, exact.FALSE_ALARM / 1000
        ):
            break
    assert np.mean(np.array(changes)[:, 1] != 0) > 0.3, "the chains must move"
    return exact.averages_to(np.array(changes), 0)


@pytest.mark.parametrize("name", CASES)
def test_nothing_drifts(name):
    assert keeps_the_joint(name)


@step
def as_recorded(stream, it):
    state = dataclasses.replace(it.state, has_atoms=False)
    return it.replace(rows=latent.draw_latent.run(stream, it.replace(state=state)).rows)


@pytest.mark.parametrize("name", ["ordinal", "errors", "student"])
def test_it_does_if_the_recorded_values_stand_for_the_latent_ones(name):
    assert not keeps_the_joint(name, lambda s: as_recorded if s == latent.draw_latent else s)
