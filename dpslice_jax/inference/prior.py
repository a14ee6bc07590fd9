"""Drawing from the prior: independent draws, and the paper's generative chain."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dpslice_jax import streams
from dpslice_jax._core.arguments import count, seed_of
from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax.data.rows import Points
from dpslice_jax.families.base import Family, NetworkFamily
from dpslice_jax.families.maths.flat import Flat
from dpslice_jax.inference.algorithm import as_algorithm
from dpslice_jax.inference.model import Prepared, build_model, checked_family
from dpslice_jax.inference.simulation import draw_base_atoms, draw_points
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
    key: Any, n: int, family: Any, alpha: Any = None, num_samples: int = 1000, *, given: Any = None
) -> PriorDraws:
    """Independent, exact draws of n points from a Dirichlet process mixture.

    `family` and `alpha` are as for `dp.sample`. The family's parameters set the number of
    columns. Those left out take the defaults for columns with median 0 and spread 1.

    `given` is a table of n rows, like the data. It sets the columns and the defaults instead,
    and supplies what the family does not model: covariates, or the totals of a multinomial.
    """
    rng = np.random.default_rng(seed_of(key))
    n, draws = count("n", n), count("num_samples", num_samples)
    model, units, _, rows = _without_data(n, family, alpha, given)

    def drawn(value: Any) -> np.ndarray:
        if isinstance(value, GammaPrior):
            return rng.gamma(value.shape, 1 / value.rate, (draws, *np.shape(value.mean)))
        return np.full(draws, value)

    alphas = drawn(model.alpha)
    labels = _restaurant(rng, n, alphas)
    clusters = labels.max(axis=1) + 1
    if isinstance(model.family, NetworkFamily):
        networks, parts = zip(*(model.family.draw_network(rng, row) for row in labels), strict=True)
        data, atoms = np.stack(networks), jax.tree.map(lambda *a: np.concatenate(a), *parts)
    else:
        priors = model.family.hyperpriors()
        learned = {name: drawn(prior).repeat(clusters, axis=0) for name, prior in priors.items()}
        atoms = draw_base_atoms(rng, model.family, rows, learned, clusters.sum())
        owners = ((np.cumsum(clusters) - clusters)[:, None] + labels).ravel()
        points = draw_points(rng, model.family, atoms, owners, rows, np.tile(np.arange(n), draws))
        data = model.family.decode(points, units).reshape(draws, n, -1)

    padded = {}
    for name, values in model.family.describe(atoms, units).items():
        padded[name] = np.full((draws, clusters.max(), *values.shape[1:]), np.nan)
        padded[name][np.arange(clusters.max()) < clusters[:, None]] = values
    return PriorDraws(
        labels, data[..., 0] if data.shape[2] == 1 else data, padded, clusters, alphas
    )


def prior_sampler(
    n: int, family: Any, alpha: Any = None, capacity: int = 128, *, given: Any = None
) -> "SamplingAlgorithm":
    """Algorithm 1 of Franzolini and Gaffi, corrected, as a BlackJAX `SamplingAlgorithm`.

    It works as `dp.slice_sampler` does, overflow included, and its info also has `data`,
    drawn for the new state's labels. For independent draws use `dp.sample_prior`.
    """
    if isinstance(family, NetworkFamily):
        raise TypeError("prior_sampler draws point by point. For a network use dp.sample_prior.")
    model, units, _, _ = _without_data(count("n", n), family, alpha, given)
    flat = model._replace(family=Flat())

    def step(key: jax.Array, state: State, flat: Model) -> tuple[State, generative.PriorInfo]:
        state, info = _step(key, state, flat, model.family)
        data = model.family.decode(info.data, units)
        return state, info._replace(data=data[:, 0] if data.shape[1] == 1 else data)

    return as_algorithm(flat, n, capacity, step)


@jax.jit
def _step(
    key: jax.Array, state: State, flat: Model, family: Family
) -> tuple[State, generative.PriorInfo]:
    return generative.step(streams.from_key(key), state, flat, family)


def _without_data(n: int, family: Any, alpha: Any, given: Any) -> Prepared:
    """The model of the given rows, or of stand-in rows."""
    if given is not None:
        prepared = build_model(given, checked_family(family), alpha)
        if len(prepared.table.values) != n:
            raise ValueError(f"given has {len(prepared.table.values)} rows. Give n = {n} of them.")
        return prepared
    prepared = build_model(checked_family(family).stand_in(), family, alpha)
    rows = jax.tree.map(lambda a: a[..., np.arange(n) % 2], prepared.data)
    return prepared._replace(model=prepared.model._replace(points=Points.of(rows)), data=rows)


def _restaurant(rng: np.random.Generator, n: int, alphas: np.ndarray) -> np.ndarray:
    """Point i joins each earlier point with chance 1 / (i + alpha), or else opens a cluster."""
    index = np.arange(n)
    seat = rng.random((len(alphas), n)) * (index + alphas[:, None])
    leader = np.minimum(seat, index).astype(np.int32)
    opened = np.cumsum(leader == index, axis=1, dtype=np.int32) - 1
    while not np.array_equal(leader, further := np.take_along_axis(leader, leader, axis=1)):
        leader = further
    return np.take_along_axis(opened, leader, axis=1)
