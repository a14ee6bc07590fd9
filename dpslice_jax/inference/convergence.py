"""The one rule for whether a run has converged, and what to say when it has not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dpslice_jax.data.tables import some
from dpslice_jax.families.base import Family
from dpslice_jax.inference import agreement
from dpslice_jax.inference.chain_statistics import effective_draws, r_hat
from dpslice_jax.inference.draws import Draws

R_HAT_LIMIT = 1.01
# The partition's R-hat needs this many label draws in each chain. With fewer than
# `FULL_LABEL_DRAWS` in all, its target of effective draws shrinks in proportion.
FEWEST_LABEL_DRAWS, FULL_LABEL_DRAWS = 100, 1000


# Independent draws pass if they are asked to count as this share of their number, and for an R-hat
# that they exceed so seldom.
SHOWN_SHARE, FALSE_ALARM = 0.4, 1e-3


class Measure(NamedTuple):
    name: str
    r_hat: float
    ess: float
    target: float
    limit: float = R_HAT_LIMIT

    @property
    def passes(self) -> bool:
        return self.r_hat <= self.limit and self.ess >= self.target

    def __str__(self) -> str:
        return f"{self.name} has R-hat {self.r_hat:.3f} and {self.ess:.0f} effective draws"


def measures(draws: Draws) -> Iterator[Measure]:
    """The cheapest first."""
    chains, kept = draws.labels.shape[:2]
    of_traces = draws.target_ess, R_HAT_LIMIT
    of_labels = draws.target_ess * min(1, chains * kept / FULL_LABEL_DRAWS), _limit(chains, kept)
    if kept < (samples := draws.thinned_from or draws.alpha.shape[1]):
        share = max(SHOWN_SHARE, draws.target_ess / (chains * samples))
        of_labels = min(of_labels[0], share * chains * kept), of_labels[1]
    if draws.thinned_from and kept >= FEWEST_LABEL_DRAWS:
        of_traces = of_labels
    for name, trace in draws.watched.items():
        yield Measure(name, r_hat(trace), effective_draws(trace), *of_traces)
    if kept >= FEWEST_LABEL_DRAWS:
        traces = agreement.distance_traces(draws.labels)
        worst = max(map(r_hat, traces)), min(map(effective_draws, traces))
        yield Measure("partition", *worst, *of_labels)


def _limit(chains: int, draws: int) -> float:
    """On R-hat. The variance of independent half chains' means has a chi-squared law."""
    degrees = 2 * chains - 1
    excess = (chdtri(degrees, FALSE_ALARM) / degrees - 1) / max(draws // 2, 1)
    return max(R_HAT_LIMIT, float(np.sqrt(1 + excess)))


def has_converged(draws: Draws) -> bool:
    passes = all(measure.passes for measure in measures(draws))
    return passes and not agreement.compare_partitions(draws.labels).apart


def explanation(draws: Draws, family: Family) -> str:
    """Of a run that has used up its budget."""
    failed = [str(m) for m in measures(draws) if not m.passes] or ["their partitions differ"]
    means = draws.num_clusters.mean(axis=1)
    sentences = [
        f"The chains have not converged in {draws.num_iterations:,} iterations: "
        f"{'; '.join(failed)}.",
        f"Their mean numbers of clusters run from {means.min():.1f} to {means.max():.1f}.",
    ]
    if len(draws.labels) > 1 and len(draws.kept):
        rows = agreement.disputed_rows(draws.labels)
        sentences.append(
            f"They differ on which cluster to give the rows {some(rows, 10)}."
            if len(rows)
            else "They agree on which rows belong together."
        )
    least = np.nanmin([draws.target_ess, *(m.ess for m in measures(draws))])
    doublings = np.clip(np.ceil(np.log2(2 * draws.target_ess / least)), 1, 6)
    wanted = max(draws.num_iterations or 0, 2500) * 2 ** int(doublings)
    mend = f"Try max_iterations={wanted:_}."
    # However long it is, a run returns so many draws, and they never all count.
    if draws.target_ess > 2 * SHOWN_SHARE * draws.alpha.size:
        chains = np.ceil(draws.target_ess / SHOWN_SHARE / draws.alpha.shape[1])
        mend = f"{mend[:-1]} and num_chains={chains:.0f}, since target_ess is nearly all the draws."
    return " ".join([*sentences, mend, family.advice]).strip()
