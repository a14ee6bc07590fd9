"""A move, a process and a family from outside the package, made of public names."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import dpslice_jax as dp
from dpslice_jax import streams
from dpslice_jax.data.rows import Cells
from dpslice_jax.extend import (
    ConjugateFamily,
    check_drift,
    check_enumeration,
    metropolis,
    move,
    step,
)
from dpslice_jax.special import lgamma
from examples.figures import examples_of
from tests import exact
from tests.cases import CASES, PRIOR, quick, truth

DATA, FAMILY, LOG_MARGINAL = CASES["known"]


@functools.cache
def documented(name):
    """What the page defines, without the lines that run it."""
    code = "\n".join(examples_of(Path(__file__).parents[1] / "docs/extending.md"))
    names = {"__name__": __name__}
    exec(re.sub(r"(?m)^(assert|posterior|print|dp\.).*", "", code), names)
    return names[name]


def reassigning(log_ratio):
    @move
    def reassign(stream, it):
        """A point takes any label, a new one too. That is symmetric but for the choices' number."""
        for_point, for_label, for_test = stream.split(3)
        labels, number = it.clusters.labels, it.clusters.number
        i = streams.index(for_point, it.rows.n)
        is_alone = it.clusters.counts[labels[i]] == 1
        label = streams.index(for_label, number + ~is_alone)
        return metropolis(for_test, it, labels.at[i].set(label), log_ratio * (label == number))

    return reassign


RIGHT, WRONG = reassigning(0.0), reassigning(0.2)


@pytest.mark.slow_except("dirichlet")
@pytest.mark.parametrize(
    "process",
    [None, dp.PitmanYor(-0.2, 0.6), dp.FiniteMixture([0.1, 0.2, 0.0, 0.4, 0.3], 0.7)],
    ids=["dirichlet", "pitman-yor", "finite"],
)
def test_enumeration_passes_a_right_move_and_fails_a_wrong_one(process):
    check = functools.partial(check_enumeration, 0, DATA, FAMILY, process=process)
    assert check(moves=[RIGHT]).moved > 0.5 and check(moves=[RIGHT])
    assert not check(moves=[WRONG])


@pytest.mark.slow
def test_so_does_the_drift_test_on_many_rows():
    check = functools.partial(check_drift, 0, 300, FAMILY, num_steps=300)
    assert check(moves=[RIGHT]) and not check(moves=[reassigning(1.0)])


@pytest.mark.slow
def test_a_move_that_does_nothing_does_not_pass():
    idle = move(lambda stream, it: metropolis(stream, it, it.clusters.labels))
    assert not check_enumeration(0, DATA, FAMILY, moves=[idle], num_chains=100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "process"),
    [
        (dp.families.Poisson(1.5, 0.5), dp.PitmanYor(PRIOR, dp.BetaPrior(8.0, 24.0))),
        (
            dp.families.Categorical([0.4] * 3, levels=["a", "b", "c"]),
            dp.FiniteMixture([1] * 9, PRIOR),
        ),
    ],
    ids=["pitman-yor", "finite"],
)
def test_our_own_samplers_pass_it(family, process):
    assert check_drift(0, 100, family, process=process)


@pytest.mark.slow
def test_a_move_goes_into_sample_and_into_slice_sampler():
    options = {"family": FAMILY, "num_samples": 8000}
    posterior = quick(moves=[RIGHT], **options)
    assert 0.1 < posterior.acceptance["reassign"] < 0.9
    assert exact.matches(posterior.labels, truth("known"))
    assert not exact.matches(quick(moves=[reassigning(2.0)], **options).labels, truth("known"))

    join = move(lambda stream, it: metropolis(stream, it, jnp.minimum(it.clusters.labels, 0), 1e9))
    sampler = dp.slice_sampler(DATA, FAMILY, 1.0, moves=[join])
    assert sampler.step(jax.random.key(0), sampler.init(range(6)))[1].num_clusters == 1


@pytest.mark.slow
def test_each_call_sees_what_a_move_reads_now():
    @move
    def join(stream, it):
        return metropolis(stream, it, jnp.minimum(it.clusters.labels, 0), bonus)

    def acceptance(**options):
        return quick(moves=[join], **options).acceptance["join"]

    for bonus in (1e9, -1e9):
        sampler = dp.slice_sampler(DATA, FAMILY, 1.0, moves=[join])
        info = sampler.step(jax.random.key(0), sampler.init(range(6)))[1]
        assert info.num_clusters == (1 if bonus > 0 else 6)
        assert acceptance() == acceptance(mesh=jax.make_mesh((1,), ("chains",))) == (bonus > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": [lambda stream, it: it]}, "extend.move"),
        ({"moves": [RIGHT, WRONG]}, "named 'reassign'"),
        ({"moves": [RIGHT], "process": dp.HierarchicalDP([0, 1] * 3)}, "same odds"),
        (
            {"moves": [RIGHT], "data": np.eye(6)[::-1], "family": dp.families.StochasticBlock()},
            "conjugate",
        ),
    ],
)
def test_a_move_that_cannot_run_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.sample(0, **{"data": DATA} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": np.arange(9.0)}, "at most 8 rows"),
        ({"family": dp.families.Normal()}, "number for every parameter"),
        ({"process": dp.PitmanYor()}, "use check_drift"),
        ({"process": dp.HierarchicalDP([0, 1] * 3)}, "same odds"),
    ],
)
def test_and_so_is_what_cannot_be_enumerated(options, message):
    with pytest.raises(ValueError, match=message):
        check_enumeration(0, **{"data": DATA, "family": FAMILY} | options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["slice", "collapsed_crp"])
def test_a_process_is_one_class(method, tmp_path):
    def log_prior(sizes):
        opened = np.log(0.4 + 0.15 * np.arange(len(sizes))).sum()
        joined = np.log(special.poch(0.85, sizes - 1)).sum()
        return opened + joined - np.log(special.poch(0.4, sizes.sum()))

    options = {"num_samples": 6000, "method": method, "capacity": 1024}
    posterior = dp.sample(0, DATA, FAMILY, process=documented("Discounted")(0.4, 0.15), **options)
    assert exact.matches(posterior.labels, exact.posterior(DATA, LOG_MARGINAL, log_prior))
    undiscounted = exact.posterior(DATA, LOG_MARGINAL, exact.dp_prior(6, 0.4))
    assert not exact.matches(posterior.labels, undiscounted)

    posterior.save(tmp_path / "run")
    with_new, without = (
        special.logsumexp(exact.log_joint(y, LOG_MARGINAL, log_prior))
        for y in (np.append(DATA, -3.5), DATA)
    )
    measure = dp.load(tmp_path / "run").random_measure(num_draws=4000)
    kernels = np.exp(-((measure.atoms["mean"][..., 0] + 3.5) ** 2)) / np.sqrt(np.pi)
    densities = np.nansum(measure.weights * kernels, axis=1)
    assert exact.has_mean(densities[None], np.exp(with_new - without))


@pytest.mark.slow
def test_it_may_bring_its_own_steps_and_warnings():
    @step
    def stay(stream, it):
        return it.allocated(it.clusters.labels)

    class Frozen(dp.DirichletProcess):
        def steps(self, usual):
            return usual._replace(allocate=stay)

        def review(self, traces, n):
            seen.append((n, set(traces["num_clusters"].ravel())))

    seen = []
    quick(alpha=None, process=Frozen(1.0), init=[0, 0, 1, 1, 2, 2])
    assert seen == [(6, {3})]


@pytest.mark.slow
def test_a_wrong_process_fails_the_check():
    class Eager(dp.DirichletProcess):
        def log_split_ratio(self, *given):
            return super().log_split_ratio(*given) + 0.5

    assert not check_enumeration(0, DATA, FAMILY, process=Eager(1.0))


def test_a_file_never_takes_your_process_for_ours(tmp_path):
    posterior = quick(alpha=None, process=type("PitmanYor", (dp.DirichletProcess,), {})(1.0))
    with pytest.raises(TypeError, match="another name"):
        posterior.save(tmp_path / "run")


class Coins(NamedTuple):
    chance: jnp.ndarray


class Tosses(NamedTuple):
    count: jnp.ndarray
    heads: jnp.ndarray
    tails: jnp.ndarray


@dataclasses.dataclass(frozen=True)
class IncompleteCoins(ConjugateFamily):
    """Columns of 0 and 1 with uniform priors, where -1 is missing."""

    def encode(self, table, units):
        return Cells(np.maximum(table.values.T, 0).astype(np.float32), table.values.T >= 0)

    def log_density(self, atom, data):
        chances = jnp.where(data.values > 0, atom.chance[:, None], 1 - atom.chance[:, None])
        return jnp.sum(jnp.where(data.observed, jnp.log(chances), 0), axis=0)

    def statistics(self, data, member):
        seen = data.observed & member
        heads = jnp.sum(seen * data.values, axis=1)
        return Tosses(jnp.sum(member, dtype=jnp.int32), heads, jnp.sum(seen, axis=1) - heads)

    def draw_atom(self, stream, statistics):
        heads, tails = streams.log_gamma(stream, 1 + jnp.stack(statistics[1:]))
        return Coins(jnp.clip(1 / (1 + jnp.exp(tails - heads)), 1e-7, 1 - 1e-7))

    def log_likelihood(self, atom, statistics):
        _, heads, tails = statistics
        return jnp.sum(heads * jnp.log(atom.chance) + tails * jnp.log1p(-atom.chance))

    def log_marginal(self, statistics):
        _, heads, tails = statistics
        return jnp.sum(lgamma(1 + heads) + lgamma(1 + tails) - lgamma(2 + heads + tails))

    def log_predictive(self, statistics, data):
        _, heads, tails = statistics
        return self.log_density(Coins((1 + heads) / (2 + heads + tails)), data)


@pytest.mark.slow
def test_a_family_is_one_class_and_its_rows_can_say_what_is_observed():
    def log_marginal(y):
        return special.betaln(1 + (y == 1).sum(axis=0), 1 + (y == 0).sum(axis=0)).sum()

    data = np.array([[0, 0, -1], [0, -1, 1], [1, 1, 0], [-1, -1, 0], [1, 1, 0], [0, 0, 1]])
    labels = quick(data, family=IncompleteCoins(), split_merge=True, num_samples=6000).labels
    assert exact.matches(labels, exact.posterior(data, log_marginal, exact.dp_prior(6, 1.0)))
    filled = exact.posterior(np.maximum(data, 0), log_marginal, exact.dp_prior(6, 1.0))
    assert not exact.matches(labels, filled)
