"""Drawing from the prior: independent draws, and the paper's generative chain."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dpslice_jax import streams
from dpslice_jax._core import limits
from dpslice_jax._core.arguments import count, seed_of
from dpslice_jax._core.parameters import Prior
from dpslice_jax._core.types import Atom, Data, Key
from dpslice_jax.data.rows import Rows, num_points
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.families.maths.flat import Flat
from dpslice_jax.inference.algorithm import as_algorithm
from dpslice_jax.inference.model import Prepared, build_model, checked_family, checked_process
from dpslice_jax.inference.simulation import draw_base_atoms, draw_points
from dpslice_jax.processes.base import Process
from dpslice_jax.samplers import generative
from dpslice_jax.samplers.state import Model, State

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


@dataclasses.dataclass(frozen=True)
class PriorDraws:
    """Independent draws of a partition, its atoms and its data."""

    labels: np.ndarray  # (draw, n), numbered in order of appearance
    data: np.ndarray  # (draw, n, d), or (draw, n) for one column
    atoms: dict[str, np.ndarray]  # each (draw, most clusters, ...), NaN past a draw's clusters
    num_clusters: np.ndarray  # (draw,)
    alpha: np.ndarray  # (draw,)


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
    """Independent, exact draws of n points from a Dirichlet process mixture.

    `family`, `alpha` and `process` are as for `dp.sample`. The family's parameters set the number
    of columns. Those left out take the defaults for columns with median 0 and spread 1.

    `given` is a table of n rows, like the data. It sets the columns and the defaults instead,
    and supplies what the family does not model: side columns, covariates or totals.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.sample_prior(0, 50, dp.families.Poisson(2.0, 1.0), num_samples=10).data.shape
        (10, 50)
    """
    rng = np.random.default_rng(seed_of(key))
    n, draws = count("n", n), count("num_samples", num_samples)
    cause, mend = f"num_samples={draws:,} of n={n:,} rows are asked for", "Draw fewer at a time."
    limits.check_memory(draws * n * (2 * n if is_pairwise(family) else 64), cause, mend)
    prepared = _without_data(n, family, checked_process(alpha, process), given)
    (model, units, _, rows), family = prepared, prepared.family
    limits.check_memory(24 * draws * n * len(units.centre), cause, mend)

    labels, alphas, atoms, points = simulate(rng, family, model.process, rows, draws)
    data, clusters = (
        points if is_pairwise(family) else family.decode(points, units),
        labels.max(axis=1) + 1,
    )
    padded = {}
    for name, values in family.describe(atoms, units).items():
        padded[name] = np.full((draws, clusters.max(), *values.shape[1:]), np.nan)
        padded[name][np.arange(clusters.max()) < clusters[:, None]] = values
    return PriorDraws(
        labels, data[..., 0] if data.shape[2] == 1 else data, padded, clusters, alphas
    )


def simulate(
    rng: np.random.Generator, family: Family, process: Process, given: Data, draws: int
) -> tuple[np.ndarray, np.ndarray, Atom, np.ndarray]:
    """Labels, alphas, all the clusters' atoms, and points, (draw, n, d), in working units."""

    def drawn(value: Any) -> np.ndarray:
        return value.draw(rng, draws) if isinstance(value, Prior) else np.full(draws, value)

    n = num_points(given)
    parameters = {name: drawn(value)[:, None] for name, value in process.named().items()}
    labels = process.replace(**parameters).draw_labels(rng.random((draws, n)))
    alphas, clusters = parameters["alpha"][:, 0], labels.max(axis=1) + 1
    if is_pairwise(family):
        networks, parts = zip(*(family.draw_network(rng, row) for row in labels), strict=True)
        return (
            labels,
            alphas,
            jax.tree.map(lambda *a: np.concatenate(a), *parts),
            np.stack(networks),
        )
    priors = family.hyperpriors()
    learned = {name: drawn(prior).repeat(clusters, axis=0) for name, prior in priors.items()}
    atoms = draw_base_atoms(rng, family, given, learned, clusters.sum())
    owners = ((np.cumsum(clusters) - clusters)[:, None] + labels).ravel()
    points = draw_points(rng, family, atoms, owners, given, np.tile(np.arange(n), draws))
    return labels, alphas, atoms, points.reshape(draws, n, -1)


def prior_sampler(
    n: int,
    family: Any,
    alpha: Any = None,
    capacity: int = 128,
    *,
    given: Any = None,
    process: Process | None = None,
) -> "SamplingAlgorithm":
    """Algorithm 1 of Franzolini and Gaffi, corrected, as a BlackJAX `SamplingAlgorithm`.

    It works as `dp.slice_sampler` does, overflow included, and its info also has `data`,
    drawn for the new state's labels. For independent draws use `dp.sample_prior`.
    """
    if is_pairwise(family):
        raise TypeError("prior_sampler draws point by point. For a network use dp.sample_prior.")
    prepared = _without_data(count("n", n), family, checked_process(alpha, process), given)
    family, units, flat = prepared.family, prepared.units, prepared.model._replace(family=Flat())

    def step(key: jax.Array, state: State, flat: Model) -> tuple[State, generative.PriorInfo]:
        state, info = _step(key, state, flat, family)
        data = family.decode(info.data, units)
        return state, info._replace(data=data[:, 0] if data.shape[1] == 1 else data)

    return as_algorithm(flat, n, capacity, step)


@jax.jit
def _step(
    key: jax.Array, state: State, flat: Model, family: Family
) -> tuple[State, generative.PriorInfo]:
    return generative.step(streams.from_key(key), state, flat, family)


def _without_data(n: int, family: Any, process: Process, given: Any) -> Prepared:
    """The model of the given rows, or of stand-in rows."""
    limits.check_memory(64 * n, f"n={n:,} rows are asked for", "Ask for fewer.")
    if given is not None:
        prepared = build_model(given, checked_family(family), process)
        if len(prepared.table.values) != n:
            raise ValueError(f"given has {len(prepared.table.values)} rows. Give n = {n} of them.")
        return prepared
    prepared = build_model(checked_family(family).stand_in(), family, process)
    rows = jax.tree.map(lambda a: a[..., np.arange(n) % 2], prepared.data)
    return prepared._replace(model=prepared.model._replace(rows=Rows.of(rows)), data=rows)
