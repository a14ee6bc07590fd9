"""Which of its three questions a run has settled: the density, the groups and the clusters."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import Backend, choose, devices, programs, settings
from dpslice_jax._core.caller import warn
from dpslice_jax._core.types import Atom, Data, float_type
from dpslice_jax.data.rows import Rows, num_points
from dpslice_jax.data.tables import some
from dpslice_jax.families.maths.base import Likelihood, is_pairwise
from dpslice_jax.inference import agreement, convergence, diagnostics
from dpslice_jax.inference.blocks import in_float_type, points_at
from dpslice_jax.inference.convergence import Bar, Measure, Verdict
from dpslice_jax.inference.diagnostics import ANSWERS
from dpslice_jax.inference.draws import Draws
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.groups import find_groups
from dpslice_jax.streams import Stream

# The density is scored on up to so many rows, in so many draws at a time.
SCORED_ROWS, BLOCK = 1024, 128
# The draws in all that are judged, unless the chains are many. Groups cost more to find.
DENSITY_DRAWS, GROUP_DRAWS = 4000, 1000
# Groups are often nearly certain, and then a rare stray or a few rows would be all that their
# traces show. Noise of these sizes keeps an error that is far smaller from holding a run back.
NUMBER_BLUR, BITS_BLUR = 0.25, 0.05


def converged_for(fit: Fit) -> dict[str, bool]:
    """Whether the chains have settled each question: "density", "groups" and "clusters".

    All that is watched for it must have an R-hat of at most 1.01, and an effective sample size of
    `target_ess` in the bulk and in the tails.
    """
    return {question: verdict(fit, question).passes for question in ANSWERS}


def converged(fit: Fit) -> bool:
    """Whether they have settled all three."""
    return all(verdict(fit, question).passes for question in ("clusters", "density", "groups"))


def summary(fit: Fit) -> diagnostics.Summary:
    """The convergence diagnostics: R-hat, effective sample sizes and Monte Carlo errors.

    It warns if the chains disagree.

    Returns:
        A `results.Summary`, which prints as a table.

    Example:
        >>> summary = posterior.summary()
        >>> summary.r_hat["num_clusters"] < 1.05 and summary.ess["num_clusters"] > 100
        True
    """
    found = summarised(fit)
    diagnostics.warn_of(found.problems)
    return found


def summarised(fit: Fit) -> diagnostics.Summary:
    stages = [*convergence.of_clusters(fit.partitions)]
    if "clusters" not in fit.verdicts:
        fit.verdicts["clusters"] = Verdict.of(iter(stages), fit.partitions.labels)
    measures = [measure for stage in stages for measure in stage]
    return diagnostics.summarise(fit.partitions, measures, converged_for(fit))


def rests_on(fit: Fit, question: str) -> None:
    """Warn if it is unsettled. A length that was given is the user's choice, and draws none."""
    question = "groups" if question == "clusters" and fit.groups is not None else question
    if fit.draws.sets_own_length and not (found := verdict(fit, question)).passes:
        is_ready = question == "clusters" and verdict(fit, "groups").passes
        warn(
            f"This answer rests on {ANSWERS[question]}, which have not converged: {found}. "
            f"{'posterior.groups() is ready. ' * is_ready}To settle them, sample with "
            f"until={question!r} and {_longer(fit.draws, [found])}",
            diagnostics.ConvergenceWarning,
        )


@settings.on_the_host()
def verdict(fit: Fit, question: str) -> Verdict:
    if question not in fit.verdicts:
        fit.verdicts[question] = _judged(fit, question)
    return fit.verdicts[question]


def _judged(fit: Fit, question: str) -> Verdict:
    """A run with too few labels, or of a network, is judged by its clusters alone."""
    draws = fit.draws
    if question == "clusters":
        return Verdict.of(convergence.of_clusters(fit.partitions), fit.partitions.labels)
    if not convergence.has_enough_labels(draws) or is_pairwise(fit.family):
        return verdict(fit, "clusters")
    wanted = max(DENSITY_DRAWS if question == "density" else GROUP_DRAWS, 2 * draws.target_ess)
    wanted = int(max(wanted, len(draws.labels) * convergence.FEWEST_LABEL_DRAWS))
    if question == "density":
        data = fit.family.encode(fit.fitted, fit.units)
        return Verdict.of(_of_density(draws.thinned(wanted), fit.family, data))
    groups = fit.grouped(wanted).partitions
    return Verdict.of(_of_groups(groups), groups.labels)


def rehearse(draws: Draws, family: Likelihood, data: Data) -> None:
    """Compile what a verdict on few clusters will need, by judging draws of no interest."""
    n = num_points(data)
    with np.errstate(all="ignore"):
        log_densities(draws, family, points_at(data, np.arange(min(n, SCORED_ROWS))))
        find_groups(draws, family, data, 1, np.zeros(n))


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
    n, slots = draws.n, max(devices.bucket(int(draws.num_clusters.max())), 32)
    block = int(
        np.clip(2**22 // (slots * sum(a[0].size for a in jax.tree.leaves(atoms))), 1, BLOCK)
    )
    for _, own, counts in draws._replace(atoms=atoms).padded_blocks(block, slots):
        given = family, rows, own, (counts / n).astype(float_type())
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


def explanation(fit: Fit, questions: list[str]) -> str:
    """Of a run that has used up its budget with these questions unsettled."""
    draws, verdicts = fit.draws, list(dict.fromkeys(verdict(fit, name) for name in questions))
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
    return " ".join([*sentences, f"Try {_longer(draws, verdicts)}", fit.family.advice]).strip()


def _longer(draws: Draws, verdicts: list[Verdict]) -> str:
    doublings = np.clip(np.ceil(np.log2(4 * max(v.shortfall for v in verdicts))), 1, 6)
    mend = f"max_iterations={max(draws.num_iterations or 0, 2500) * 2 ** int(doublings):_}"
    # However long it is, a run returns so many draws, and they never all count.
    if draws.target_ess > 2 * convergence.SHOWN_SHARE * draws.alpha.size:
        chains = np.ceil(draws.target_ess / convergence.SHOWN_SHARE / draws.alpha.shape[1])
        mend += f" and num_chains={chains:.0f}, since target_ess is nearly all the draws"
    return f"{mend}."
