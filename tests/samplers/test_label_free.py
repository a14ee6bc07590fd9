"""The move that sums the labels out, and the families' charts that it rests on."""

import dataclasses
import itertools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import dpslice_jax as dp
from dpslice_jax import families, streams
from dpslice_jax._backend import ARRAYS
from dpslice_jax._backend.cpu import CPU
from dpslice_jax._backend.dense import DENSE
from dpslice_jax._backend.loops import LOOPS
from dpslice_jax._core import archives, tiles
from dpslice_jax.data.neighbours import neighbours_together
from dpslice_jax.families.maths import latent, normal_charts
from dpslice_jax.families.maths.base import log_member
from dpslice_jax.inference.methods import choose_kernel, for_paths
from dpslice_jax.inference.model import build_model
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.samplers import kernels, pace
from dpslice_jax.samplers.atoms import draw_atoms
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.iteration import Start
from dpslice_jax.samplers.label_free import births, path
from dpslice_jax.samplers.pace import Pace
from dpslice_jax.samplers.state import initial_state
from tests import exact
from tests.cases import BACKENDS, CASES, assert_same, blobs, prepare, truth
from tests.drift import default_model, keeps_the_joint
from tests.incomplete import INCOMPLETE
from tests.observed import cases as observed

TRIALS = np.c_[[0, 3, 9, 1, 4, 2], [4, 5, 12, 9, 4, 7]]
LINES = CASES["regression"].data
MODELS = {name: case[:2] for name, case in CASES.items()}
MODELS |= {f"missing-{name}": case[:2] for name, case in INCOMPLETE.items()}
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
    if family.has_latent_missing(rows.data):  # which the move sees drawn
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


@given(st.integers(1, 700), st.integers(1, 3))
def test_the_order_holds_each_point_once_and_sorts_a_column_into_runs(n, d):
    points = np.random.default_rng(n).normal(size=(n, d)) * 1000.0 ** -np.arange(d)
    order = neighbours_together(points, 64)
    assert sorted(order) == list(range(n))
    runs = np.split(points[order, 0], range(32, n, 32))
    assert all(lower.max() < upper.min() for lower, upper in itertools.pairwise(runs))


@pytest.mark.slow_except("full")
@pytest.mark.parametrize("name", ["full", "diagonal", "mixed", "regression", "missing"])
def test_the_forces_skip_most_pairs_of_far_clusters_and_lose_nothing(name):
    data, labels = blobs(0, 4000, 2, 8, distance=40)
    family = {
        "full": families.MultivariateNormal(),
        "mixed": families.Mixed({0: families.Normal(), 1: families.Normal()}),
        "regression": families.LinearRegression(),
    }.get(name, families.DiagonalNormal())
    if name == "missing":
        data[::2000, 0] = np.nan
    model = for_paths(prepare(data, family).model)
    state, shares = initial_state(labels.astype(np.int32), model, 16), []

    class Spy(type(ARRAYS)):
        def expected_sums(self, features, rows, background, coefficients, near, extent, tails):
            shares.append(near[:8].mean())
            given = features, rows, background, coefficients
            return [each.expected_sums(*given, near, extent)[0] for each in (LOOPS, DENSE)]

    @jax.jit
    def sums(state, model):
        it = Start.of(Spy(), state, model)
        for step in (relabel, draw_atoms):
            it, _ = step(streams.Stream(np.ones(2, np.uint32)), it)
        chart, counts = it.family.chart(it.rows), it.clusters.counts
        at = path.Point(2 * jnp.sqrt(counts), jax.vmap(chart.coordinates)(it.atoms))
        boxed = path._Boxed.of(it, it.clusters.labels >= 0)
        return boxed.expected_sums(it, chart, at, 0, it.clusters.number), shares.pop()

    (skipping, whole), share = sums(state, model)
    np.testing.assert_allclose(skipping, whole, rtol=1e-3, atol=0.05)
    assert share < 0.6 and abs(whole[:, 0].sum() - 4000) < 1


@pytest.mark.parametrize("has_empty_rows", [False, True])
def test_under_students_t_the_sums_are_the_gradient_of_its_own_likelihood(has_empty_rows):
    data = np.random.default_rng(0).standard_t(3, (300, 3))
    data[:5] = np.nan if has_empty_rows else data[:5]
    family = families.StudentT(3.5, prior_mean=0.0, kappa=1.0, df=6.0, scale=4.0)
    rows, family, _ = prepare(data, family).model
    chart, background = family.chart(rows), jnp.where(jnp.arange(rows.padded) < 300, -9, jnp.inf)

    def own(shifts, at):
        atoms = jax.vmap(lambda *a: chart.atom(chart.drift(*a), None))(at, shifts)
        logs = jax.vmap(lambda atom: log_member(family, atom, rows.data))(atoms)
        # The chart leaves out what no atom changes.
        logs -= log_member(family, chart.atom(jnp.eye(3, 4, 1), None), nothing)
        return jnp.logaddexp(jax.nn.logsumexp(logs, 0), -9)[:300].sum()

    @jax.jit
    def forces(at):
        given = chart.features, rows, background, jax.vmap(chart.coefficients)(at)
        return [
            jax.vmap(lambda a, s: chart.force(a, s) - chart.force(a, 0 * s))(
                at, each.expected_sums(*given, jnp.ones((4, 1), bool), 4, chart.tails)[0]
            )
            for each in (LOOPS, DENSE)
        ], jax.grad(own)(0 * at, at)

    nothing, pattern = rows.data._replace(values=0 * rows.data.values), np.tri(3, 4, 1, "f4")
    at = (np.eye(3, 4, 1) + 0.2 * np.random.default_rng(1).normal(size=(4, 3, 4))) * pattern
    found, gradient = forces(jnp.float32(at))
    np.testing.assert_allclose(np.array(found) * pattern, [gradient * pattern] * 2, atol=0.05)


def test_a_drift_above_the_floor_can_be_undone_and_has_the_slope_and_force_that_it_claims():
    floor, roots = path.Floor(jnp.float32(5)), 5 + jnp.logspace(-1, 2, 20)
    for shift in (-4.0, 0.3, 4.0):
        moved = floor.drifted(roots, shift)
        assert (moved > 5).all()
        np.testing.assert_allclose(floor.drifted(moved, -shift), roots, rtol=1e-4)

    def log_target(shift):
        moved = floor.drifted(roots, shift)
        return jnp.log(floor.slope(moved)) + 0.7 * moved

    slopes = jax.jacfwd(lambda shift: floor.drifted(roots, shift))(0.0)
    np.testing.assert_allclose(slopes, floor.slope(roots), rtol=1e-3)
    np.testing.assert_allclose(jax.jacfwd(log_target)(0.0), floor.force(roots, 0.7), rtol=1e-3)


def alone(name, process, backend=CPU, steps=1500, chains=16):
    """The labels of chains in which nothing but the move changes them."""
    data, family = observed.CASES[name][:2] if name == "student" else CASES[name][:2]
    model = build_model(data, family, process).model
    kernel = kernels.label_free_kernel(model)
    order = np.arange(model.rows.padded, dtype=np.int32)
    model = model._replace(rows=dataclasses.replace(model.rows, order=order))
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
    monkeypatch.setattr(path, "LIGHTEST", 0.8)
    monkeypatch.setattr(Pace, "paths", lambda self, rows: 0.9)
    monkeypatch.setattr(path, "MOST_ON_AN_ACCELERATOR", 2)


@pytest.mark.slow_except("cpu")
@BACKENDS
def test_alone_it_matches_enumeration(backend, low_floor):
    assert exact.matches(alone("rounded", DirichletProcess(1.0), backend), truth("rounded"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known", "diagonal", "mixed"])
def test_so_it_does_in_every_other_chart(name, low_floor):
    assert exact.matches(alone(name, DirichletProcess(1.0)), truth(name))


@pytest.mark.slow
def test_and_under_students_t_unless_births_take_its_density_for_their_proposals(
    low_floor, monkeypatch
):
    assert exact.matches(alone("student", DirichletProcess(1.0)), observed.truth("student"))

    def of_t(family, atom, data):
        return log_member(family, atom, latent.reweighted(data, None))

    monkeypatch.setattr(births, "log_member", of_t)
    assert not exact.matches(alone("student", DirichletProcess(1.0)), observed.truth("student"))


def lose_the_volume(monkeypatch):
    """As if the drift kept Lebesgue's measure."""
    right = normal_charts.Triangular.__init__

    def wrong(self, *given, powers, **rest):
        right(self, *given, powers=powers - 1 - jnp.arange(1, len(powers) + 1), **rest)

    monkeypatch.setattr(normal_charts.Triangular, "__init__", wrong)


def double_the_births(monkeypatch):
    monkeypatch.setattr(DirichletProcess, "birth_rate", property(lambda self: 2 * self.alpha))


def lose_the_floors_slope(monkeypatch):
    """As if the roots drifted at one speed all the way down."""
    slope = path.Floor.slope
    monkeypatch.setattr(path.Floor, "force", lambda self, root, force: force * slope(self, root))
    monkeypatch.setattr(path.Floor, "slope", lambda self, root: jnp.ones_like(root))


WRONG = lose_the_volume, double_the_births


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [*WRONG, lose_the_floors_slope])
def test_a_wrong_one_does_not(spoil, low_floor, monkeypatch):
    spoil(monkeypatch)
    assert not exact.matches(alone("rounded", DirichletProcess(1.0)), truth("rounded"))


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(Pace, "paths", lambda self, rows: 1.0)


def drift(process=None, backend=CPU, missing=None, replicates=1000, steps=6):
    model = default_model(families.MultivariateNormal(), 600, 2, process, missing)
    kernel = kernels.label_free_kernel(model)
    return keeps_the_joint(model, 600, replicates, steps, kernel, backend, missing)


@pytest.mark.slow
@BACKENDS
def test_it_does_not_drift(backend, always):
    assert drift(backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize("spoil", WRONG)
def test_a_wrong_one_does(spoil, always, monkeypatch):
    spoil(monkeypatch)
    assert not drift()


@pytest.mark.slow
def test_nor_does_it_drift_with_missing_values(always):
    assert drift(missing=np.random.default_rng(2).random((600, 2)) < 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "replicates"),
    [
        (dp.PitmanYor(dp.GammaPrior(2.0, 1.5), dp.BetaPrior(8.0, 24.0)), 3000),
        (dp.FiniteMixture(np.ones(30), dp.GammaPrior(4.0, 2.0)), 1500),
    ],
    ids=["pitman-yor", "finite"],
)
def test_nor_under_another_process_unless_it_takes_the_dirichlets_masses(
    process, replicates, always, monkeypatch
):
    assert drift(process)
    monkeypatch.setattr(path, "_power", lambda it: -0.5)
    assert not drift(process, replicates=replicates)


def test_it_is_compiled_only_where_it_can_gain():
    def has_it(n, d, family=None, process=None):
        data = np.random.default_rng(0).normal(size=(n, d))
        model = for_paths(build_model(data, family, process or DirichletProcess()).model)
        return "label_free" in choose_kernel("slice", None, model).moves

    class Own(families.Normal):
        pass

    assert has_it(513, 2) and has_it(600, 30, families.DiagonalNormal())
    assert not has_it(512, 2) and not has_it(600, 30) and not has_it(600, 1, Own())
    assert not has_it(600, 1, process=dp.HierarchicalDP(np.arange(600) % 3))


@pytest.mark.parametrize(
    ("options", "has_it"), [({}, True), ({"split_merge": False}, False), ({"method": "crp"}, False)]
)
def test_and_only_beside_the_slice_samplers_other_moves(options, has_it, monkeypatch):
    def place(root, kernel, model, chains):
        raise LookupError("label_free" in kernel.moves)

    monkeypatch.setattr(sys.modules["dpslice_jax.inference.launch"], "place", place)
    with pytest.raises(LookupError, match=str(has_it)):
        dp.sample(0, np.random.default_rng(0).normal(size=600), **options)


@pytest.mark.slow
def test_the_warm_up_finds_where_it_gains_and_neither_capacity_nor_a_checkpoint_changes_it(
    tmp_path,
):
    def sample(data, **options):
        return dp.sample(0, data, num_warmup=400, **{"num_chains": 1, "num_samples": 200} | options)

    def share(posterior):
        return posterior._fit.draws.tallies["label_free"][..., 0].mean()

    skewed = np.random.default_rng(0).gamma(1.5, size=(1000, 2))
    posterior = sample(skewed)
    assert share(posterior) > 0.5 > 0.2 > share(sample(blobs(0, 1000, 2, 4, distance=40)[0]))
    # One chain's rate has a standard deviation of 0.06, so this allows four standard errors.
    accepted = sample(skewed, num_chains=4).acceptance["label_free"]
    assert abs(accepted - pace.TARGET_ACCEPTANCE) < 0.12
    assert_same(sample(skewed, capacity=256), posterior)
    sample(skewed, checkpoint=tmp_path / "run", num_samples=50)
    header, arrays = archives.read(tmp_path / "run", "checkpoint", 1, "")
    assert_same(sample(skewed, checkpoint=tmp_path / "run"), posterior)

    # As from a release that had no such move.
    older = {name: a for name, a in arrays.items() if not re.search("pace|label_free", name)}
    archives.write(tmp_path / "older", header, older)
    resumed = sample(skewed, checkpoint=tmp_path / "older")
    np.testing.assert_array_equal(resumed.labels[:, :50], posterior.labels[:, :50])
