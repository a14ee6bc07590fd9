"""The design: imports run one way, and a family, a process or a move is one file."""

import ast
import dataclasses
import graphlib
import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import dpslice_jax as dp
from dpslice_jax import processes, streams
from dpslice_jax._core.types import float_type
from dpslice_jax.data.rows import Cells
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.processes.base import Process
from dpslice_jax.samplers import kernels
from dpslice_jax.special import lgamma, log_rising
from tests import exact
from tests.cases import CASES, quick, run, truth

PACKAGE = Path(dp.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
# A module may import from its own layer and from earlier ones.
LAYERS = [
    "_core",
    "_backend",
    "streams",
    "special",
    "data",
    "datasets",
    "processes",
    "families.maths",
    "families",
    "samplers",
    "inference",
    "posterior",
    "posterior.plots",
    "interop.arviz",
    "bounds",
    "api",
    "interop",
]


def imports(module):
    """Those inside functions too."""
    names = []
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                names.append(whole if whole.partition(".")[2] in SOURCES else node.module)
    return {name.partition(".")[2] for name in names if name.startswith("dpslice_jax")}


def layer(module):
    return LAYERS.index(max((x for x in LAYERS if f"{module}.".startswith(f"{x}.")), key=len))


def matching(pattern):
    return sorted(name for name, path in SOURCES.items() if re.search(pattern, path.read_text()))


def test_imports_run_one_way_with_no_circle():
    graph = {module: imports(module) for module in SOURCES}
    assert not [(a, b) for a, used in graph.items() for b in used if layer(b) > layer(a)]
    graphlib.TopologicalSorter(graph).prepare()  # which raises on a circle


def test_only_the_backend_knows_xla_or_the_device():
    found = matching(r"xla_|jaxlib|compiler_options|default_backend|threadpoolctl")
    assert found and all(name.startswith("_backend") for name in found)


def test_nobody_outside_the_families_asks_which_class_one_is():
    kinds = "|".join([*dp.families.__all__, "Conjugate", "Pairwise", "Differentiable"])
    assert matching(rf"isinstance\([^)]*\b({kinds})") == ["families.mixed"]


@dataclasses.dataclass(frozen=True)
class Discounted(Process):
    """A Pitman-Yor process, from the four methods that a process must have."""

    alpha: float
    discount: float

    def join_weight(self, sizes):
        return sizes - self.discount

    def open_weight(self, number):
        return self.alpha + self.discount * number

    def log_split_ratio(self, first, second, number):
        d, one = self.discount, jnp.ones_like(first)
        sizes = lgamma(first - d) + lgamma(second - d) - lgamma(first + second - d)
        return jnp.log(self.open_weight(number - 1)) + sizes - lgamma(one - d)

    def log_prior(self, counts, number, n):
        d, slots = self.discount, jnp.arange(len(counts))
        opened = jnp.where(slots < number, jnp.log(self.open_weight(slots)), 0)
        joined = log_rising(1 - d + 0.0 * counts, jnp.maximum(counts - 1, 0))
        return jnp.sum(opened + joined) - log_rising(self.alpha, n)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["slice", "collapsed_crp"])
def test_a_process_is_one_class_and_an_export(method, tmp_path, monkeypatch):
    def log_prior(sizes):
        opened = np.log(0.4 + 0.15 * np.arange(len(sizes))).sum()
        joined = np.log(special.poch(0.85, sizes - 1)).sum()
        return opened + joined - np.log(special.poch(0.4, sizes.sum()))

    data, family, log_marginal = CASES["known"]
    options = {"num_samples": 6000, "method": method, "capacity": 1024}
    posterior = dp.sample(0, data, family, process=Discounted(0.4, 0.15), **options)
    assert exact.matches(posterior.labels, exact.posterior(data, log_marginal, log_prior))
    undiscounted = exact.posterior(data, log_marginal, exact.dp_prior(6, 0.4))
    assert not exact.matches(posterior.labels, undiscounted)

    with pytest.raises(TypeError, match="Export it"):
        posterior.save(tmp_path / "run")
    monkeypatch.setattr(processes, "Discounted", Discounted, raising=False)
    monkeypatch.setattr(processes, "__all__", [*processes.__all__, "Discounted"])
    posterior.save(tmp_path / "run")
    with_new, without = (
        special.logsumexp(exact.log_joint(y, log_marginal, log_prior))
        for y in (np.append(data, -3.5), data)
    )
    rows = dp.data.reading.read_table([-3.5])
    predictive = dp.load(tmp_path / "run")._predictive()
    (logs,) = predictive.log_density_draws(np.random.default_rng(0), rows)
    assert exact.has_mean(np.exp(logs)[None], np.exp(with_new - without))


class Coins(NamedTuple):
    chance: jnp.ndarray


class Tosses(NamedTuple):
    count: jnp.ndarray
    heads: jnp.ndarray
    tails: jnp.ndarray


@dataclasses.dataclass(frozen=True)
class CoinsWithGaps(ConjugateFamily):
    """Columns of 0 and 1 with uniform priors, where -1 is a gap."""

    def encode(self, table, units):
        return Cells(np.maximum(table.values.T, 0).astype(float_type()), table.values.T >= 0)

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
    labels = quick(data, family=CoinsWithGaps(), split_merge=True, num_samples=6000).labels
    assert exact.matches(labels, exact.posterior(data, log_marginal, exact.dp_prior(6, 1.0)))
    filled = exact.posterior(np.maximum(data, 0), log_marginal, exact.dp_prior(6, 1.0))
    assert not exact.matches(labels, filled)


@pytest.mark.slow
def test_the_contributors_move_is_one_file_and_a_place_in_the_list(monkeypatch):
    page, names = (PACKAGE.parent / "docs/contributing.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    monkeypatch.setattr(kernels, "MOVES", (*kernels.MOVES, names["swap"]))
    posterior = run.__wrapped__("known", split_merge=True)
    assert 0.1 < posterior.acceptance["swap"] < 0.9
    assert exact.matches(posterior.labels, truth("known"))
