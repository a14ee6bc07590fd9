"""Checking that moves, or a process's sampler, leave the posterior as it is.

Both checks start many chains at exact, independent draws from the posterior, and take a few steps.
So a move need not mix by itself, and no autocorrelation blurs the test.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special, stats

from dpslice_jax._backend import Backend, choose, programs, settings
from dpslice_jax._core.arguments import count, generator
from dpslice_jax._core.types import AnyArray, Data, Key, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import has_marginal
from dpslice_jax.inference.methods import checked_moves
from dpslice_jax.inference.model import Prepared, build_model, checked_process, read_observations
from dpslice_jax.inference.prior import simulate, without_data
from dpslice_jax.samplers import evidence
from dpslice_jax.samplers.clusters import find_clusters, relabel
from dpslice_jax.samplers.iteration import Start
from dpslice_jax.samplers.kernel import Kernel, Step
from dpslice_jax.samplers.kernels import MOVES, slice_kernel
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Model, initial_state
from dpslice_jax.streams import Stream

# The chance that an exact sampler fails.
FALSE_ALARM = 1e-4
MOST_ENUMERATED = 8
# Partitions that are expected fewer times than this are pooled.
FEWEST_EXPECTED = 20


class Check(NamedTuple):
    """What a check of exactness returns. It is true if it has passed.

    Attributes:
        p_value: That of the hypothesis that the posterior is left invariant.
        moved: The share of the chains whose partition changed.
    """

    p_value: float
    moved: float

    def __bool__(self) -> bool:
        return self.p_value > FALSE_ALARM and self.moved > 0


@settings.on_the_host()
def check_enumeration(
    key: Key,
    data: Any,
    family: Any,
    *,
    moves: Sequence[Step] | None = None,
    process: Process | None = None,
    num_chains: int = 20_000,
    num_steps: int = 10,
) -> Check:
    """Set the chains' partitions beside the posterior chance of every partition of a few rows.

    Args:
        key: A JAX key or an int.
        data: At most 8 rows, as for `dp.sample`.
        family: A conjugate one, with a number for every parameter.
        moves: Those to check, each alone. Default: the process's slice sampler, and each of the
            library's moves under it.
        process: With a number for every parameter. Default: `dp.DirichletProcess(1.0)`.
        num_chains: More find a smaller error.
        num_steps: Of each chain.

    Returns:
        A `Check`. An exact sampler fails it with a probability of 1 in 10,000.

    Example:
        >>> import dpslice_jax as dp
        >>> from dpslice_jax.extend import check_enumeration
        >>> family = dp.families.KnownVarianceNormal()
        >>> bool(check_enumeration(0, [-1.0, 0.2, 1.5], family, num_chains=2000))
        True
    """
    rng, num_chains = generator(key), count("num_chains", num_chains, least=100)
    process = _checked(process)
    prepared = build_model(read_observations(data, family), family, process)
    kernels, model, n = _kernels(prepared, moves), prepared.model, len(prepared.table.values)
    if n > MOST_ENUMERATED or process.hyperpriors():
        raise ValueError(
            f"Enumeration takes at most {MOST_ENUMERATED} rows, and no prior on the process's "
            "parameters. Give fewer rows and plain numbers, or use check_drift."
        )
    every = _partitions(n)
    logs = programs.program(choose().quietly(), _log_joints, every, model)(every, model)
    chances = special.softmax(np.asarray(logs, float))
    place = {row.tobytes(): i for i, row in enumerate(every)}

    def check(kernel: Kernel) -> Check:
        before = rng.choice(len(every), num_chains, p=chances)
        labels = _advanced(rng, kernel, model, every[before], {}, None, num_steps).labels
        after = np.array([place[_in_order(row).tobytes()] for row in labels])
        counts = np.bincount(after, minlength=len(every))
        return Check(_against(every, chances, counts), float(np.mean(after != before)))

    return _together([*map(check, kernels)], bool(moves))


@settings.on_the_host()
def check_drift(
    key: Key,
    n: int,
    family: Any,
    *,
    moves: Sequence[Step] | None = None,
    process: Process | None = None,
    given: Any = None,
    num_chains: int = 1000,
    num_steps: int = 10,
) -> Check:
    """The joint-distribution (Geweke) test, for any number of rows.

    Each chain gets its own data from the prior, and starts at the partition that made it. Then no
    feature of the partition, the fit or the process's parameters may drift.

    Args:
        key: A JAX key or an int.
        n: The number of rows.
        family: A conjugate one, with a number for every parameter.
        moves: As for `check_enumeration`.
        process: The same, but its parameters may have priors.
        given: As for `dp.sample_prior`.
        num_chains: More find a smaller error.
        num_steps: Of each chain.

    Returns:
        A `Check`. An exact sampler fails it with a probability of 1 in 10,000.

    Example:
        >>> import dpslice_jax as dp
        >>> from dpslice_jax.extend import check_drift
        >>> bool(check_drift(0, 50, dp.families.KnownVarianceNormal(), num_chains=200))
        True
    """
    rng, num_chains = generator(key), count("num_chains", num_chains, least=100)
    prepared = without_data(count("n", n, least=2), family, _checked(process), given)
    kernels, model, family = _kernels(prepared, moves), prepared.model, prepared.family
    labels, drawn, _, points = simulate(rng, family, model.process, prepared.data, num_chains, None)

    def encoded(points: np.ndarray) -> Data:
        table = family.read(family.decode(points, prepared.units))
        return Rows.of(family.encode(table, prepared.units)).data

    data = jax.tree.map(lambda *a: np.stack(a), *map(encoded, points))

    def check(kernel: Kernel) -> Check:
        found = _advanced(rng, kernel, model, labels, drawn, data, num_steps)
        changes = _features(found.labels, found.parameters) - _features(labels, drawn)
        changes = np.column_stack([changes, found.gain])
        scores = np.abs(changes.mean(axis=0)) / np.maximum(stats.sem(changes), 1e-300)
        pairs = zip(labels, found.labels, strict=True)
        moved = np.mean([(_in_order(a) != _in_order(b)).any() for a, b in pairs])
        return Check(_least(2 * stats.t.sf(scores, num_chains - 1)), float(moved))

    return _together([*map(check, kernels)], bool(moves))


class _End(NamedTuple):
    """Of each chain."""

    labels: Annotated[AnyArray, "n"]
    parameters: dict[str, AnyArray]  # the process's
    gain: Annotated[AnyArray, "()"]  # in the log marginal likelihood
    overflow: AnyArray


def _checked(process: Process | None) -> Process:
    process = checked_process(None if process else 1.0, process)
    if process.has_sites:
        raise ValueError("The checks take a process that gives every row the same odds. Give one.")
    return process


def _kernels(prepared: Prepared, moves: Sequence[Step] | None) -> list[Kernel]:
    """One for each move, since an exact one beside it would wash most of its error out."""
    rows, family, _ = model = prepared.model
    if not has_marginal(family) or family.hyperpriors() or family.has_latent_missing(rows.data):
        raise ValueError(
            "The checks take complete rows, and a conjugate family that learns nothing. Give a "
            "number for every parameter, as in Normal(0.0, 0.5, 2.0, 1.0)."
        )
    if not moves:
        return [slice_kernel(model), *(Kernel.of(relabel, move) for move in MOVES)]
    return [Kernel.of(relabel, move) for move in checked_moves(moves, model)]


def _together(checks: list[Check], are_given: bool) -> Check:
    """Each given move must do something. One of ours may have nothing to do on this model."""
    p_values, moved = zip(*checks, strict=True)
    return Check(_least(p_values), (min if are_given else max)(moved))


def _least(p_values: Any) -> float:
    """With Bonferroni's correction."""
    return float(np.min(len(p_values) * np.asarray(p_values), initial=1))


def _against(every: np.ndarray, chances: np.ndarray, counts: np.ndarray) -> float:
    """The p-value of so many draws of each partition. Pearson's test over all of them is weak where
    the error is spread thin, so the number of clusters and each pair of points have their own."""
    total, n = counts.sum(), every.shape[1]
    cells = np.where(chances * total < FEWEST_EXPECTED, 0, np.arange(len(every)) + 1)
    if chances[cells == 0].sum() * total < FEWEST_EXPECTED:
        cells[cells == 0] = cells.max()
    expected, found = (np.bincount(cells, a)[np.unique(cells)] for a in (chances * total, counts))
    pearson = stats.chi2.sf(np.sum((found - expected) ** 2 / expected), max(len(found) - 1, 1))

    first, second = np.triu_indices(n, 1)
    events = np.hstack(
        [every.max(axis=1)[:, None] > np.arange(n - 1), every[:, first] == every[:, second]]
    )
    law, hits = stats.binom(total, np.minimum(chances @ events, 1)), counts @ events
    return _least([pearson, _least(2 * np.minimum(law.cdf(hits), law.sf(hits - 1)))])


def _advanced(
    rng: np.random.Generator,
    kernel: Kernel,
    model: Model,
    labels: np.ndarray,
    drawn: dict[str, np.ndarray],
    data: Data,
    steps: int,
) -> _End:
    """With more capacity, and the same random numbers, until no chain overflows."""
    roots = Stream(rng.integers(2**32, size=(len(labels), 2), dtype=np.uint32))
    drawn = {
        k: a.astype(float_type() if a.dtype.kind == "f" else np.int32) for k, a in drawn.items()
    }
    given = (
        (roots, labels.astype(np.int32), drawn, data),
        model,
        np.int32(count("num_steps", steps)),
    )
    capacity = 2 * int(labels.max()) + 128
    while True:
        run = programs.program(choose(), _run, *given, kernel=kernel, capacity=capacity)
        if not (found := jax.device_get(run(*given))).overflow.any():
            return found
        capacity *= 2


def _run(
    backend: Backend, chains: Any, model: Model, steps: Array, kernel: Kernel, capacity: int
) -> _End:
    def one(root: Stream, labels: Array, drawn: dict[str, Array], data: Data) -> _End:
        own = model if data is None else model._replace(rows=model.rows.replace(data=data))
        first = initial_state(labels, own, capacity)
        first = first.replace(
            alpha=own.process.replace(**own.process.starting_values() | drawn).alpha,
            process_parameters={k: drawn.get(k, v) for k, v in first.process_parameters.items()},
        )

        def advance(turn: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, info, _, _ = kernel(backend, root.fold(turn), carry[0], own)
            return state, carry[1] | info.overflow

        last, overflow = lax.fori_loop(jnp.int32(0), steps, advance, (first, jnp.array(False)))
        before, after = (backend.compile(_log_marginal, state, own) for state in (first, last))
        every = last.process_parameters | {"alpha": last.alpha}
        return _End(last.labels, {k: every[k] for k in drawn}, after - before, overflow)

    backend = backend.beside(len(chains[1]))
    return backend.map_chains(one, *chains)


def _log_marginal(backend: Backend, state: Any, model: Model) -> Array:
    it = Start.of(backend, state, model)
    clusters, _, _ = find_clusters(backend, state, model.rows, model.family)
    return evidence.log_marginal(it.conjugate, clusters.statistics, clusters.number)


def _log_joints(backend: Backend, partitions: Array, model: Model) -> Array:
    """Of each partition and the data, up to a constant. The prior is the urn's, point by point."""
    (rows, _, process), n = model, partitions.shape[1]
    urn, ids = process.for_moves(jnp.asarray(rows.n)) or process, np.arange(n)

    def one(labels: Array) -> Array:
        earlier = jnp.sum((labels[:, None] == labels[None]) & (ids[:, None] > ids), axis=1)
        joins = jnp.log(urn.join_weight(earlier.astype(float_type())))
        opens = urn.log_open_weight(labels.astype(float_type()))
        prior = jnp.sum(jnp.where(earlier > 0, joins, opens)[1:])
        return prior + backend.compile(_log_marginal, initial_state(labels, model, n), model)

    return backend.map_chains(one, partitions)


@functools.cache
def _partitions(n: int) -> np.ndarray:
    """All of them, each labelled in order of appearance."""
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, k] for labels in found for k in range(max(labels) + 2)]
    return np.array(found, np.int32)


def _in_order(labels: AnyArray) -> np.ndarray:
    _, first, index = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first)).astype(np.int32)[index]


def _features(labels: AnyArray, parameters: Mapping[str, AnyArray]) -> np.ndarray:
    """(chain, feature). The parameters are bounded, so that no tail rules their means."""

    def of_partition(labels: np.ndarray) -> list[Any]:
        sizes, together = np.bincount(labels), np.mean(labels[1:] == labels[:-1])
        return [
            np.count_nonzero(sizes),
            np.sum(sizes == 1),
            sizes.max(),
            np.sum(sizes**2),
            together,
        ]

    with np.errstate(divide="ignore"):
        bounded = [
            np.tanh(np.log(np.asarray(parameters[k], np.float32)) / 2) for k in sorted(parameters)
        ]
    return np.column_stack([[*map(of_partition, labels)], *bounded, *np.square(bounded)])
