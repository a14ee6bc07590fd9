"""The move that sums the labels out, and the families' charts that it rests on."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import dpslice_jax as dp
from dpslice_jax import families, streams
from dpslice_jax._backend.cpu import CPU
from dpslice_jax._core import archives, tiles
from dpslice_jax.families.maths import normal_charts
from dpslice_jax.families.maths.base import log_member
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.inference.model import build_model
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.samplers import kernels, pace
from dpslice_jax.samplers.kernel import Kernel, move
from dpslice_jax.samplers.label_free import path
from dpslice_jax.samplers.label_free.move import label_free
from dpslice_jax.samplers.pace import Pace
from dpslice_jax.samplers.state import initial_state
from tests import exact
from tests.cases import BACKENDS, CASES, assert_same, blobs, prepare, truth
from tests.drift import default_model, keeps_the_joint
from tests.gappy import GAPPY

TRIALS = np.c_[[0, 3, 9, 1, 4, 2], [4, 5, 12, 9, 4, 7]]
LINES = CASES["regression"].data
MODELS = {name: case[:2] for name, case in CASES.items()}
MODELS |= {f"gaps-{name}": case[:2] for name, case in GAPPY.items()}
MODELS |= {
    "binomial": (TRIALS, families.Binomial(0.7, 2.0, trials=1)),
    "exposure": (TRIALS, families.Poisson(0.6, 0.5, exposure=1)),
    "errors": (TRIALS, families.KnownVarianceNormal(0.0, 1.0, 9.0, standard_error=1)),
    "through 0": (LINES, families.LinearRegression(0.5, 1.0, 2.0, 1.5, intercept=False)),
    "rounded line": (LINES, families.LinearRegression(0, 1, 2, 1, rounding_variance=0.3)),
    "rounded column": (exact.LINE, families.Normal(0, 1, 2, 1, rounding_variance=0.3)),
    "empty column": (np.c_[exact.LINE, [np.nan] * 6], families.Mixed({0: CASES["normal"].family})),
}


@pytest.mark.slow_except("rounded", "mixed")
@pytest.mark.parametrize("name", MODELS)
def test_a_chart_has_the_familys_likelihood_and_its_posterior(name):
    rows, family, _ = prepare(*MODELS[name]).model
    rows = dataclasses.replace(rows, data=tiles.window(rows.data, 0, int(rows.n)))
    if family.has_latent_gaps(rows.data):  # which the move sees drawn
        stream, blank = streams.Stream(np.ones(2, np.uint32)), family.empty_statistics(rows.data)
        data = jax.jit(lambda: family.completed(stream, family.draw_atom(stream, blank), rows.data))
        rows = dataclasses.replace(rows, data=data())

    @jax.jit
    @jax.vmap
    def one(key):
        chart, everyone = family.chart(rows), jnp.ones(rows.padded, bool)
        atom = family.draw_atom(streams.from_key(key), family.statistics(rows.data, everyone))
        at = chart.coordinates(atom)
        terms = jnp.concatenate([jnp.ones((1, rows.padded)), *chart.features(rows.data)])
        rest = log_member(family, chart.atom(at, atom), rows.data) - chart.coefficients(at) @ terms

        def log_target(shift):
            moved = chart.drift(at, shift)
            return chart.coefficients(moved) @ terms.sum(axis=1) + chart.log_prior(moved)

        scales = chart.scales(jnp.float32(rows.padded))
        forces = (
            chart.force(at, terms.sum(axis=1)),
            jax.grad(log_target)(jax.tree.map(lambda a: 0 * a, scales)),
        )
        shift = jax.tree.map(lambda a: 0.5 * a, scales)
        back = chart.drift(chart.drift(at, shift), jax.tree.map(jnp.negative, shift))
        scale = ravel_pytree(scales)[0]
        undone = [ravel_pytree(tree)[0] for tree in (back, at, chart.atom(at, atom), atom)]
        return rest, [scale * ravel_pytree(force)[0] for force in forces], undone

    rest, (force, gradient), undone = jax.device_get(
        one(jax.random.split(jax.random.key(0), 20_000))
    )
    assert np.median(np.abs(rest - np.median(rest, axis=0)), axis=0).max() < 1e-4
    for found, expected in ((force, gradient), undone[:2], undone[2:]):
        np.testing.assert_allclose(found[:100], expected[:100], rtol=2e-3, atol=2e-3)
    # Stein's identity: the force has mean 0 just if the density and the volume are the posterior's.
    moving = force[:, force.std(axis=0) > 0]
    assert exact.averages_to(moving, 0) and not exact.averages_to(moving + 0.05, 0)
    assert 0.2 < moving.std(axis=0).min() <= moving.std(axis=0).max() < 3


def alone(name, process, backend=CPU, steps=1500, chains=16):
    """The labels of chains in which nothing but the move changes them."""
    data, family, _ = CASES[name]
    model = build_model(data, family, process).model
    first = kernels.with_paths(choose_kernel("slice", False, model)).steps[:-1]
    kernel = Kernel((*first, move(label_free)))
    state = initial_state(np.zeros(6, np.int32), model, 64)
    state = dataclasses.replace(state, pace=Pace.first(0)._replace(clusters=np.float32(1)))

    def chain(model, root):
        def one(state, t):
            found = kernel(backend, root.fold(t), state, model)
            return found.state, (found.state.labels, found.info.overflow, found.tallies)

        return jax.lax.scan(one, state, np.arange(steps))[1]

    roots = jax.vmap(streams.from_key)(jax.random.split(jax.random.key(0), chains))
    every = backend.jit(lambda model: backend.map_chains(lambda root: chain(model, root), roots))
    labels, overflow, tallies = jax.device_get(every(model))
    assert not overflow.any() and tallies["label_free"][..., 1].mean() > 0.4
    return labels[:, 100:]


@pytest.fixture
def low_floor(monkeypatch):
    """So that clusters of six points are heavy, and on an accelerator sometimes too many."""
    monkeypatch.setattr(path, "HEAVY", 0.33)
    monkeypatch.setattr(path, "MOST_ON_AN_ACCELERATOR", 2)


@pytest.mark.slow_except("cpu")
@BACKENDS
def test_alone_it_matches_enumeration(backend, low_floor):
    assert exact.matches(alone("rounded", DirichletProcess(1.0), backend), truth("rounded"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known", "diagonal", "mixed"])
def test_so_it_does_in_every_other_chart(name, low_floor):
    assert exact.matches(alone(name, DirichletProcess(1.0)), truth(name))


def lose_the_volume(monkeypatch):
    """As if the drift kept Lebesgue's measure."""
    right = normal_charts.Triangular.__init__

    def wrong(self, *given, powers, **rest):
        right(self, *given, powers=powers - 1 - jnp.arange(1, len(powers) + 1), **rest)

    monkeypatch.setattr(normal_charts.Triangular, "__init__", wrong)


def double_the_births(monkeypatch):
    monkeypatch.setattr(DirichletProcess, "birth_rate", property(lambda self: 2 * self.alpha))


WRONG = pytest.mark.parametrize("spoil", [lose_the_volume, double_the_births])


@pytest.mark.slow
@WRONG
def test_a_wrong_one_does_not(spoil, low_floor, monkeypatch):
    spoil(monkeypatch)
    assert not exact.matches(alone("rounded", DirichletProcess(1.0)), truth("rounded"))


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(Pace, "paths", lambda self, rows: 1.0)


def drift(process=None, backend=CPU, missing=None, replicates=400, steps=6):
    model = default_model(families.MultivariateNormal(), 600, 2, process, missing)
    kernel = kernels.with_paths(choose_kernel("slice", False, model))
    return keeps_the_joint(model, 600, replicates, steps, kernel, backend, missing)


@pytest.mark.slow
@BACKENDS
def test_it_does_not_drift(backend, always):
    assert drift(backend=backend)


@pytest.mark.slow
@WRONG
def test_a_wrong_one_does(spoil, always, monkeypatch):
    spoil(monkeypatch)
    assert not drift()


@pytest.mark.slow
def test_nor_does_it_drift_with_gaps(always):
    assert drift(missing=np.random.default_rng(2).random((600, 2)) < 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [
        dp.PitmanYor(dp.GammaPrior(2.0, 1.5), dp.BetaPrior(8.0, 24.0)),
        dp.FiniteMixture(np.ones(30), dp.GammaPrior(4.0, 2.0)),
    ],
    ids=["pitman-yor", "finite"],
)
def test_nor_under_another_process_unless_it_takes_the_dirichlets_masses(
    process, always, monkeypatch
):
    assert drift(process)
    monkeypatch.setattr(path, "_power", lambda it: -0.5)
    assert not drift(process, replicates=1500)


def test_it_is_compiled_only_where_it_can_gain():
    def has_it(n, d, family=None, **options):
        data = np.random.default_rng(0).normal(size=(n, d))
        process = options.pop("process", DirichletProcess())
        given = {"method": "slice", "split_merge": None} | options
        return (
            "label_free"
            in choose_kernel(**given, model=build_model(data, family, process).model).moves
        )

    class Own(families.Normal):
        pass

    assert has_it(513, 2) and has_it(600, 30, families.DiagonalNormal())
    assert not has_it(512, 2) and not has_it(600, 30) and not has_it(600, 1, Own())
    assert not has_it(600, 2, split_merge=False) and not has_it(600, 2, method="crp")
    assert not has_it(600, 1, process=dp.HierarchicalDP(np.arange(600) % 3))


@pytest.mark.slow
def test_the_warm_up_finds_where_it_gains_and_neither_capacity_nor_a_checkpoint_changes_it(
    tmp_path,
):
    def sample(data, **options):
        return dp.sample(0, data, num_chains=1, num_warmup=400, **{"num_samples": 200} | options)

    def share(posterior):
        return posterior._draws.tallies["label_free"][..., 0].mean()

    skewed = np.random.default_rng(0).gamma(1.5, size=(1000, 2))
    posterior = sample(skewed)
    assert share(posterior) > 0.5 > 0.2 > share(sample(blobs(0, 1000, 2, 4, distance=40)[0]))
    assert abs(posterior.acceptance["label_free"] - pace.TARGET_ACCEPTANCE) < 0.15
    assert_same(sample(skewed, capacity=256), posterior)
    sample(skewed, checkpoint=tmp_path / "run", num_samples=50)
    header, arrays = archives.read(tmp_path / "run", "checkpoint", 1, "")
    assert_same(sample(skewed, checkpoint=tmp_path / "run"), posterior)

    # As from a release that had no such move.
    older = {name: a for name, a in arrays.items() if not re.search("pace|label_free", name)}
    archives.write(tmp_path / "older", header, older)
    resumed = sample(skewed, checkpoint=tmp_path / "older")
    np.testing.assert_array_equal(resumed.labels[:, :50], posterior.labels[:, :50])
