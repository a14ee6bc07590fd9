"""Which of its three questions a run has settled: the density, the groups and the clusters."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import Backend, choose, devices, programs
from dpslice_jax._core.types import Atom, Data, float_type
from dpslice_jax.data.rows import Rows, num_points
from dpslice_jax.data.tables import some
from dpslice_jax.families.maths.base import Likelihood, is_pairwise
from dpslice_jax.inference import agreement, convergence
from dpslice_jax.inference.blocks import in_float_type, points_at
from dpslice_jax.inference.convergence import Bar, Measure, Verdict
from dpslice_jax.inference.diagnostics import ANSWERS
from dpslice_jax.inference.draws import Draws
from dpslice_jax.streams import Stream

# The density is scored on up to so many rows, in so many draws at a time.
SCORED_ROWS, BLOCK = 1024, 128
# The draws in all that are judged, unless the chains are many. Groups cost more to find.
DENSITY_DRAWS, GROUP_DRAWS = 4000, 1000
# Groups are often nearly certain, and then a rare stray or a few rows would be all that their
# traces show. Noise of these sizes keeps an error that is far smaller from holding a run back.
NUMBER_BLUR, BITS_BLUR = 0.25, 0.05


def verdict(result: Any, question: str) -> Verdict:
    """A run with too few labels, or of a network, is judged by its clusters alone."""
    draws = result._draws
    if question == "clusters":
        return Verdict.of(convergence.of_clusters(result._partitions), result.labels)
    if not convergence.has_enough_labels(draws) or is_pairwise(result._family):
        return result._verdict("clusters")
    wanted = max(DENSITY_DRAWS if question == "density" else GROUP_DRAWS, 2 * draws.target_ess)
    wanted = int(max(wanted, len(draws.labels) * convergence.FEWEST_LABEL_DRAWS))
    if question == "density":
        data = result._family.encode(result._fitted, result._units)
        return Verdict.of(_of_density(draws.thinned(wanted), result._family, data))
    groups = result._grouped(wanted)._partitions
    return Verdict.of(_of_groups(groups), groups.labels)


def _of_density(draws: Draws, family: Likelihood, data: Data) -> Iterator[list[Measure]]:
    """At rows from where it is thin to where it is dense, and summed over all that are scored."""
    n, bar = num_points(data), Bar.for_kept(draws)
    rows = np.random.default_rng(0).choice(n, min(n, SCORED_ROWS), replace=False)
    logs = log_densities(draws, family, points_at(data, rows))
    number = min(len(rows), convergence.MOST_ENTRIES)
    ranks = ((np.arange(number) + 0.5) * len(rows) / number).astype(int)
    watched = logs[np.argsort(logs.mean(axis=(1, 2)), kind="stable")[ranks]]
    likelihood = logs.sum(axis=0, dtype=float)
    yield [
        bar.measure("the density", watched),
        bar.measure("the mixture's likelihood", [likelihood]),
    ]


def _of_groups(groups: Draws) -> Iterator[list[Measure]]:
    bar, rng = Bar.for_kept(groups), np.random.default_rng(0)

    def blurred(traces: Any, spread: float) -> np.ndarray:
        return traces + spread * rng.normal(size=np.shape(traces))

    numbers = blurred([groups.num_clusters[:, groups.kept]], NUMBER_BLUR)
    yield [bar.measure("the number of groups", numbers)]
    distances = blurred(agreement.distance_traces(groups.labels), BITS_BLUR)
    yield [bar.measure("the groups' membership", distances)]


@programs.traced_once()
def log_densities(draws: Draws, family: Likelihood, data: Data) -> np.ndarray:
    """Of each point under each kept draw's clusters, weighted by size: (point, chain, draw)."""
    family, atoms, data = in_float_type((family, draws.atoms, data))
    rows, found, total = devices.put(Rows.of(data)), [], len(draws.offsets) - 1
    slots = max(devices.bucket(int(draws.num_clusters.max())), 32)
    block = int(
        np.clip(2**22 // (slots * sum(a[0].size for a in jax.tree.leaves(atoms))), 1, BLOCK)
    )
    for first in range(0, total, block):
        index, counts = draws.padded(np.minimum(np.arange(first, first + block), total - 1), slots)
        own = jax.tree.map(lambda a, index=index: a[index], atoms)
        given = family, rows, own, (counts / draws.n).astype(float_type())
        found.append(np.asarray(programs.program(choose().quietly(), _scored, *given)(*given)))
    logs = np.concatenate(found)[:total, : num_points(data)]
    return logs.reshape(len(draws.kept), len(draws.labels), -1).T


def _scored(backend: Backend, family: Likelihood, rows: Rows, atoms: Atom, weights: Array) -> Array:
    def one(backend: Backend, atoms: Atom, weights: Array) -> Array:
        unused, extent = Stream(np.zeros(2, np.uint32)), jnp.sum(weights > 0, dtype=jnp.int32)
        own = family.using(backend.algebra)
        return backend.allocate_by_weight(unused, own, rows, atoms, extent, jnp.log(weights))[1]

    backend = backend.beside(len(weights))
    return backend.map_chains(functools.partial(backend.compile, one), atoms, weights)


def unsettled(result: Any, question: str) -> str:
    """The warning for an answer that rests on this question."""
    others = "posterior.groups() is ready. " * result._verdict("groups").passes
    return (
        f"This answer rests on {ANSWERS[question]}, which have not converged: "
        f"{result._verdict(question)}. {others * (question == 'clusters')}To settle them, sample "
        f"with until={question!r} and {_longer(result._draws, [result._verdict(question)])}"
    )


def explanation(result: Any, questions: list[str]) -> str:
    """Of a run that has used up its budget with these questions unsettled."""
    draws, verdicts = result._draws, list(dict.fromkeys(map(result._verdict, questions)))
    means = draws.num_clusters.mean(axis=1)
    sentences = [
        f"The chains have not converged for the {' or the '.join(questions)} in "
        f"{draws.num_iterations:,} iterations: {'; '.join(map(str, verdicts))}.",
        f"Their mean numbers of clusters run from {means.min():.1f} to {means.max():.1f}.",
    ]
    if len(draws.labels) > 1 and len(draws.kept):
        rows = agreement.disputed_rows(draws.labels)
        sentences.append(
            f"They differ on which cluster to give the rows {some(rows, 10)}."
            if len(rows)
            else "They agree on which rows belong together."
        )
    return " ".join([*sentences, f"Try {_longer(draws, verdicts)}", result._family.advice]).strip()


def _longer(draws: Draws, verdicts: list[Verdict]) -> str:
    doublings = np.clip(np.ceil(np.log2(4 * max(v.shortfall for v in verdicts))), 1, 6)
    mend = f"max_iterations={max(draws.num_iterations or 0, 2500) * 2 ** int(doublings):_}"
    # However long it is, a run returns so many draws, and they never all count.
    if draws.target_ess > 2 * convergence.SHOWN_SHARE * draws.alpha.size:
        chains = np.ceil(draws.target_ess / convergence.SHOWN_SHARE / draws.alpha.shape[1])
        mend += f" and num_chains={chains:.0f}, since target_ess is nearly all the draws"
    return f"{mend}."
