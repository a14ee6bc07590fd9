"""Whether the chains can be trusted: R-hat, effective draws, and agreement of partitions."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dpslice_jax._core import display
from dpslice_jax._core.partitions import incidence, size_cost
from dpslice_jax.inference.draws import Draws, evenly

TRACES = ("num_clusters", "alpha", "log_likelihood")
R_HAT_LIMIT = 1.1
FEWEST_DRAWS = 8  # R-hat and ESS of fewer are left as NaN
# Partitions are compared on this many draws, chains and points at most.
COMPARED_DRAWS, COMPARED_CHAINS, COMPARED_POINTS = 96, 16, 2000


class ConvergenceWarning(UserWarning):
    """The chains disagree, so their draws may not represent the posterior."""


class Agreement(NamedTuple):
    between: float  # the mean adjusted Rand index of draws from different chains
    within: float  # and of distant draws from one chain
    apart: bool  # whether some two chains are clearly farther apart than their own draws


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Diagnostics of a run. Each dictionary but the last is keyed by the name of a trace.

    A trace that is the same constant in all chains has R-hat 1, and every draw counts.
    """

    mean: dict[str, float]
    sd: dict[str, float]
    r_hat: dict[str, float]
    ess: dict[str, float]
    agreement: float  # the mean adjusted Rand index of draws from different chains
    agreement_within: float  # the same within chains; the two match if the chains have mixed
    problems: tuple[str, ...]  # empty if the chains agree
    cluster_probabilities: dict[int, float]  # the posterior of the number of clusters

    def _parts(self) -> list[display.Part]:
        rows = [["", "mean", "sd", "R-hat", "ESS"]]
        for name in self.mean:
            measures = [f"{self.r_hat[name]:.3f}", f"{self.ess[name]:.0f}"]
            spread = [f"{self.sd[name]:.3g}", *measures] if self.sd[name] else ["constant", "", ""]
            rows.append([name, f"{self.mean[name]:.5g}", *spread])
        likely = sorted(self.cluster_probabilities.items(), key=lambda item: -item[1])[:12]
        likely = sorted(likely[:1] + [item for item in likely[1:] if item[1] >= 0.005])
        shown = [(str(h), p) for h, p in likely]
        if (rest := 1 - sum(p for _, p in likely)) >= 0.005:
            shown.append(("other", rest))
        parts: list[display.Part] = [
            rows,
            [
                ["clusters", *(h for h, _ in shown)],
                ["probability", *(f"{p:.2f}" for _, p in shown)],
            ],
        ]
        if not np.isnan(self.agreement):
            parts.append(
                f"Partitions agree with ARI {self.agreement:.2f} between chains and "
                f"{self.agreement_within:.2f} within them."
            )
        return parts + [_advice(self.problems)] * bool(self.problems)

    def __repr__(self) -> str:
        return display.as_text(self._parts())

    def _repr_html_(self) -> str:
        return display.as_html(self._parts())


def summarise(draws: Draws) -> Summary:
    traces = {name: getattr(draws, name).astype(float) for name in TRACES}
    r_hats = {name: r_hat(trace) for name, trace in traces.items()}
    agreement = compare_partitions(draws.labels)
    values, counts = np.unique(draws.num_clusters, return_counts=True)
    return Summary(
        mean={name: float(trace.mean()) for name, trace in traces.items()},
        sd={name: float((trace - trace[0, 0]).std()) for name, trace in traces.items()},
        r_hat=r_hats,
        ess={name: effective_draws(trace) for name, trace in traces.items()},
        agreement=agreement.between,
        agreement_within=agreement.within,
        problems=_problems(r_hats, agreement),
        cluster_probabilities=dict(
            zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True)
        ),
    )


def find_problems(draws: Draws) -> tuple[str, ...]:
    """The summary's problems, without the cost of the rest."""
    r_hats = {name: r_hat(getattr(draws, name).astype(float)) for name in TRACES}
    return _problems(r_hats, compare_partitions(draws.labels))


def warn_of(problems: tuple[str, ...]) -> None:
    if problems:
        warnings.warn(_advice(problems), ConvergenceWarning, stacklevel=3)


def r_hat(trace: np.ndarray) -> float:
    """Split R-hat of a (chain, draw) trace, so a drift counts as disagreement too."""
    half = trace.shape[1] // 2
    if 2 * half < FEWEST_DRAWS:
        return np.nan
    halves = np.concatenate([trace[:, :half], trace[:, -half:]])
    if not np.ptp(halves, axis=1).any():
        return np.inf if np.ptp(halves) else 1.0
    # In NumPy, since every run ends with this, and BlackJAX's would add seconds of compiling.
    between, within = halves.mean(axis=1).var(ddof=1), halves.var(axis=1, ddof=1).mean()
    return float(np.sqrt((half - 1) / half + between / within))


def effective_draws(trace: np.ndarray) -> float:
    if trace.shape[1] < FEWEST_DRAWS:
        return np.nan
    if not np.ptp(trace, axis=1).any():
        return float(len(trace) if np.ptp(trace) else trace.size)
    # Standardised first: float32 cannot hold a large log-likelihood's small changes.
    return float(_effective_sample_size()((trace - trace.mean()) / trace.std()))


@functools.cache
def _effective_sample_size() -> Callable[..., Any]:
    from blackjax import diagnostics  # here, since it is slow to import

    return jax.jit(diagnostics.effective_sample_size)


def compare_partitions(labels: np.ndarray) -> Agreement:
    chains = min(len(labels), COMPARED_CHAINS)
    kept = evenly(labels.shape[1], COMPARED_DRAWS // chains)
    if chains < 2 or len(kept) < 2:
        return Agreement(np.nan, np.nan, False)
    points = np.random.default_rng(0).permutation(labels.shape[2])[:COMPARED_POINTS]
    n = len(points)
    member, starts = incidence([labels[c, t, points] for c in range(chains) for t in kept])
    shared = (member.T @ member).tocoo()  # the overlap of every two clusters of the draws
    first, second = (np.searchsorted(starts, index, "right") - 1 for index in shared.coords)

    def summed(cost: np.ndarray) -> np.ndarray:
        totals = np.bincount(first * len(starts) + second, cost[shared.data.astype(int)])
        return totals.reshape(len(starts), -1)

    def by_chain(pairs: np.ndarray) -> np.ndarray:
        distinct = np.where(np.eye(len(pairs)), np.nan, pairs)
        return np.nanmean(distinct.reshape(chains, len(kept), chains, -1), axis=(1, 3))

    sizes = np.arange(n + 1.0)
    pairs = summed(sizes * (sizes - 1))
    own = np.diag(pairs)
    by_chance, most = np.outer(own, own) / max(n * (n - 1), 1), np.add.outer(own, own) / 2
    room = most - by_chance
    ari = by_chain(np.divide(pairs - by_chance, room, out=np.ones_like(room), where=room > 0))

    # The test uses VI, since the Rand index is all noise when one cluster holds most points.
    information = summed(size_cost("vi", n))
    distance = by_chain(np.add.outer(np.diag(information), np.diag(information)) - 2 * information)
    typical = np.add.outer(np.diag(distance), np.diag(distance)) / 2
    apart = len(kept) >= 4 and bool((distance > 1.5 * typical + 0.05).any())
    return Agreement(
        float(ari[~np.eye(chains, dtype=bool)].mean()), float(np.diag(ari).mean()), apart
    )


def _problems(r_hats: dict[str, float], agreement: Agreement) -> tuple[str, ...]:
    found = [f"R-hat of {name} is {r:.2f}" for name, r in r_hats.items() if r > R_HAT_LIMIT]
    return (*found, *["they settle on different partitions"] * agreement.apart)


def _advice(problems: tuple[str, ...]) -> str:
    return (
        f"The chains disagree: {'; '.join(problems)}. Try a larger num_warmup and num_samples "
        "(or thin), and leave split_merge on. posterior.plot_trace() shows where they differ."
    )
