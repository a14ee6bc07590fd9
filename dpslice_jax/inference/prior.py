"""Drawing from the prior: independent draws, and the paper's generative chain."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import jax
import numpy as np

from dpslice_jax import streams
from dpslice_jax._backend import Backend, anywhere, settings
from dpslice_jax._core import limits
from dpslice_jax._core.arguments import count, generator
from dpslice_jax._core.types import Atom, Data, Key
from dpslice_jax.data import sites
from dpslice_jax.data.rows import Rows, num_points
from dpslice_jax.data.tables import Table
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.families.maths.flat import Flat
from dpslice_jax.inference.algorithm import as_algorithm
from dpslice_jax.inference.model import (
    Prepared,
    build_model,
    checked_family,
    checked_process,
    read_data,
)
from dpslice_jax.inference.simulation import draw_base_atoms, draw_points
from dpslice_jax.inference.users_code import jit_while_unchanged
from dpslice_jax.samplers import generative
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Model, State

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


@dataclasses.dataclass(frozen=True)
class PriorDraws:
    """What `sample_prior` returns: independent draws of a partition, its atoms and its data.

    Attributes:
        labels: Each row's cluster, numbered in order of appearance, (draw, n).
        data: The rows, (draw, n, d), or (draw, n) for one column.
        atoms: The clusters' parameters by name, each (draw, most clusters, ...) and padded with
            NaN.
        num_clusters: H, (draw,).
        alpha: The concentration, (draw,).
        hyperparameters: The process's other random parameters, such as "discount", each (draw,).
    """

    labels: Annotated[np.ndarray, "draw, n"]
    data: np.ndarray
    atoms: dict[str, np.ndarray]
    num_clusters: Annotated[np.ndarray, "draw"]
    alpha: Annotated[np.ndarray, "draw"]
    hyperparameters: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


@settings.on_the_host()
def sample_prior(
    key: Key,
    n: int,
    family: Any,
    alpha: Any = None,
    num_samples: int = 1000,
    *,
    given: Any = None,
    process: Process | None = None,
) -> PriorDraws:
    """Independent, exact draws of n rows from the prior predictive distribution.

    Args:
        key: A JAX key or an int.
        n: The number of rows in each draw.
        family: As for `sample`. Its parameters set the number of columns. Those left out take the
            defaults for columns with median 0 and spread 1.
        alpha: As for `sample`.
        num_samples: The number of draws.
        given: A table of n rows, like the data. It then sets the columns and the defaults, and
            supplies what the family does not model: side columns, covariates or totals.
        process: As for `sample`.

    Returns:
        A `results.PriorDraws`, whose `data` is (num_samples, n, d), or (num_samples, n) for one
        column.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.sample_prior(0, 50, dp.families.Poisson(2.0, 1.0), num_samples=10).data.shape
        (10, 50)
    """
    rng = generator(key)
    n, draws = count("n", n), count("num_samples", num_samples)
    cause, mend = f"num_samples={draws:,} of n={n:,} rows are asked for", "Draw fewer at a time."
    limits.check_memory(draws * n * (2 * n if is_pairwise(family) else 64), cause, mend)
    prepared = without_data(n, family, checked_process(alpha, process), given)
    (model, units, _, rows), family = prepared, prepared.family
    codes = model.rows.sites[:n] if model.process.has_sites else None
    limits.check_memory(24 * draws * n * len(units.centre), cause, mend)

    labels, drawn, atoms, points = simulate(rng, family, model.process, rows, draws, codes)
    alphas = np.full(draws, model.process.replace(**drawn).alpha)
    drawn.pop("alpha", None)
    data = points if is_pairwise(family) else family.decode(points, units)
    clusters = labels.max(axis=1) + 1
    padded = {}
    for name, values in family.describe(atoms, units).items():
        padded[name] = np.full((draws, clusters.max(), *values.shape[1:]), np.nan)
        padded[name][np.arange(clusters.max()) < clusters[:, None]] = values
    return PriorDraws(
        labels, data[..., 0] if data.shape[2] == 1 else data, padded, clusters, alphas, drawn
    )


def simulate(
    rng: np.random.Generator, family: Family, process: Process, given: Data, draws: int, codes: Any
) -> tuple[np.ndarray, dict[str, np.ndarray], Atom, np.ndarray]:
    """Labels, the process's random parameters, all the clusters' atoms, and points, (draw, n, d),
    in working units. `codes` has the points' sites, if the process has some."""
    n = num_points(given)
    labels, drawn = process.draw_partitions(rng, draws, n, codes)
    clusters = labels.max(axis=1) + 1
    if is_pairwise(family):
        networks, parts = zip(*(family.draw_network(rng, row) for row in labels), strict=True)
        return labels, drawn, jax.tree.map(lambda *a: np.concatenate(a), *parts), np.stack(networks)
    priors = family.hyperpriors().items()
    learned = {name: prior.draw(rng, draws).repeat(clusters, axis=0) for name, prior in priors}
    atoms = draw_base_atoms(rng, family, given, learned, clusters.sum())
    owners = ((np.cumsum(clusters) - clusters)[:, None] + labels).ravel()
    points = draw_points(rng, family, atoms, owners, given, np.tile(np.arange(n), draws))
    return labels, drawn, atoms, points.reshape(draws, n, -1)


@settings.standard()
def prior_sampler(
    n: int,
    family: Any,
    alpha: Any = None,
    capacity: int = 128,
    *,
    given: Any = None,
    process: Process | None = None,
) -> "SamplingAlgorithm":
    """Algorithm 1 of Franzolini and Gaffi, corrected: a Markov chain on the prior.

    It works as `slice_sampler` does, overflow included. For independent draws use `sample_prior`.

    Args:
        n: The number of rows.
        family: As for `sample_prior`.
        alpha: As for `sample`.
        capacity: How many components the state has slots for.
        given: As for `sample_prior`.
        process: As for `sample`.

    Returns:
        A BlackJAX `SamplingAlgorithm`. Its `step` gives a `results.State` and a
        `results.PriorInfo`, which has data drawn for the new labels.

    Example:
        >>> import jax
        >>> import dpslice_jax as dp
        >>> sampler = dp.prior_sampler(20, dp.families.KnownVarianceNormal(), alpha=1.0)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init([0] * 20))
        >>> info.data.shape
        (20,)
    """
    if is_pairwise(family):
        raise TypeError("prior_sampler draws point by point. For a network use dp.sample_prior.")
    prepared = without_data(count("n", n), family, checked_process(alpha, process), given)
    family, units, flat = prepared.family, prepared.units, prepared.model._replace(family=Flat())

    jitted = jit_while_unchanged(_step, family, flat.rows.data, flat.process)

    def step(key: jax.Array, state: State, flat: Model) -> tuple[State, generative.PriorInfo]:
        state, info = jitted(key, state, flat, family)
        data = family.decode(info.data, units)
        return state, info._replace(data=data[:, 0] if data.shape[1] == 1 else data)

    return as_algorithm(flat, n, capacity, step)


def _step(
    key: jax.Array, state: State, flat: Model, family: Family
) -> tuple[State, generative.PriorInfo]:
    def one(_: Backend, *arguments: Any) -> tuple[State, generative.PriorInfo]:
        return generative.step(*arguments)

    given = streams.from_key(key), state, flat, family
    return anywhere(one, None, False, *given)


def without_data(n: int, family: Any, process: Process, given: Any) -> Prepared:
    """The model of the given rows, or of stand-in rows."""
    limits.check_memory(64 * n, f"n={n:,} rows are asked for", "Ask for fewer.")
    if process.has_sites and is_pairwise(family):
        raise ValueError("A network's nodes have no sites here. Use another process.")
    if given is not None:
        prepared = build_model(read_data(given, checked_family(family), process), family, process)
        if len(prepared.table.values) != n:
            raise ValueError(f"given has {len(prepared.table.values)} rows. Give n = {n} of them.")
        return prepared
    prepared = build_model(checked_family(family).stand_in(), family, process)
    rows = jax.tree.map(lambda a: a[..., np.arange(n) % 2], prepared.data)
    padded = Rows.of(rows)
    if process.has_sites:
        if isinstance(by := process.fields()["by"], str):
            raise ValueError(f"by names the column {by!r}. Pass rows that have it as given=.")
        found = sites.take_sites(None, by)[1]
        sites.with_sites(Table(np.zeros((n, 0)), None), found)  # which checks their number
        padded = padded.at_sites(found.codes)
    return prepared._replace(model=prepared.model._replace(rows=padded), data=rows)
