"""The summary of a run, and the warning that its chains plainly disagree."""

import dataclasses

import numpy as np

from dpslice_jax._core import display
from dpslice_jax._core.caller import warn
from dpslice_jax.inference.agreement import Agreement, compare_partitions
from dpslice_jax.inference.chain_statistics import mean_error
from dpslice_jax.inference.convergence import WARNING_R_HAT, Measure, r_hat
from dpslice_jax.inference.draws import Draws
from dpslice_jax.processes.finite_mixture import SIZE

# The questions that a run can settle, and the answers that rest on each.
ANSWERS = {
    "density": "the density and predictions",
    "groups": "the groups",
    "clusters": "the clusters and their number",
}


class ConvergenceWarning(UserWarning):
    """The chains disagree, so their draws may not represent the posterior."""


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What `Posterior.summary` returns. Its statistics are dicts, keyed by the name of a trace.

    R-hat and the effective sample sizes also have the base measure's learned parameters, and
    "partition" if enough labels were kept. A trace that is the same constant in all chains has
    R-hat 1, and every draw counts.

    Attributes:
        mean: The posterior means.
        mcse: Their Monte Carlo standard errors.
        sd: The posterior standard deviations.
        r_hat: The rank-normalised split R-hat.
        ess: The effective sample size of the bulk.
        ess_tail: That of the tails.
        agreement: The mean adjusted Rand index of draws from different chains.
        agreement_within: The same within chains. The two match if the chains have mixed.
        problems: A sentence for each way in which the chains disagree.
        cluster_probabilities: The posterior probability of each number of clusters.
        size_probabilities: The same for a finite mixture's number of components, or else empty.
        converged: As in `Posterior`.
        converged_for: The same.
    """

    mean: dict[str, float]
    sd: dict[str, float]
    r_hat: dict[str, float]
    ess: dict[str, float]
    agreement: float
    agreement_within: float
    problems: tuple[str, ...]
    cluster_probabilities: dict[int, float]
    converged: bool
    size_probabilities: dict[int, float] = dataclasses.field(default_factory=dict)
    mcse: dict[str, float] = dataclasses.field(default_factory=dict)
    ess_tail: dict[str, float] = dataclasses.field(default_factory=dict)
    converged_for: dict[str, bool] = dataclasses.field(default_factory=dict)

    def _parts(self) -> list[display.Part]:
        rows = [["", "mean", "MC error", "sd", "R-hat", "bulk ESS", "tail ESS"]]
        for name, value in self.r_hat.items():
            cells = [
                "",
                "",
                "",
                f"{value:.3f}",
                f"{self.ess[name]:.0f}",
                f"{self.ess_tail[name]:.0f}",
            ]
            if name in self.mean:
                cells[:3] = (
                    f"{self.mean[name]:.5g}",
                    f"{self.mcse[name]:.2g}",
                    f"{self.sd[name]:.3g}",
                )
                cells[1:] = cells[1:] if self.sd[name] else ["", "constant", "", "", ""]
            rows.append([name, *cells])
        parts: list[display.Part] = [rows, count_table("clusters", self.cluster_probabilities)]
        if self.size_probabilities:
            parts.append(count_table("mixture size", self.size_probabilities))
        if not np.isnan(self.agreement):
            parts.append(
                f"Partitions agree with ARI {self.agreement:.2f} between chains and "
                f"{self.agreement_within:.2f} within them."
            )
        return [*parts, *[_advice(self.problems)] * bool(self.problems), _ready(self.converged_for)]

    def __repr__(self) -> str:
        return display.as_text(self._parts())

    def _repr_html_(self) -> str:
        return display.as_html(self._parts())


def summarise(draws: Draws, measures: list[Measure], converged_for: dict[str, bool]) -> Summary:
    traces = {name: trace.astype(float) for name, trace in draws.watched.items()}
    r_hats = {measure.name: measure.r_hat for measure in measures}
    agreement = compare_partitions(draws.labels)
    return Summary(
        mean={name: float(trace.mean()) for name, trace in traces.items()},
        sd={name: float((trace - trace[0, 0]).std()) for name, trace in traces.items()},
        r_hat=r_hats,
        ess={measure.name: measure.ess for measure in measures},
        agreement=agreement.between,
        agreement_within=agreement.within,
        problems=_problems({name: r_hats[name] for name in traces}, agreement),
        cluster_probabilities=shares_of(draws.num_clusters),
        converged=all(converged_for.values()),
        size_probabilities=shares_of(draws.process_parameters.get(SIZE, np.zeros(0))),
        mcse={name: mean_error(trace) for name, trace in traces.items()},
        ess_tail={measure.name: measure.tail_ess for measure in measures},
        converged_for=converged_for,
    )


def shares_of(numbers: np.ndarray) -> dict[int, float]:
    values, counts = np.unique(numbers, return_counts=True)
    return dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True))


def count_table(name: str, probabilities: dict[int, float]) -> list[list[str]]:
    likely = sorted(probabilities.items(), key=lambda item: -item[1])[:12]
    likely = sorted(likely[:1] + [item for item in likely[1:] if item[1] >= 0.005])
    shown = [(str(number), p) for number, p in likely]
    if (rest := 1 - sum(p for _, p in likely)) >= 0.005:
        shown.append(("other", rest))
    return [[name, *(x for x, _ in shown)], ["probability", *(f"{p:.2f}" for _, p in shown)]]


def find_problems(draws: Draws) -> tuple[str, ...]:
    """The summary's problems, without the cost of the rest."""
    r_hats = {name: r_hat(trace.astype(float)) for name, trace in draws.watched.items()}
    return _problems(r_hats, compare_partitions(draws.labels))


def warn_of(problems: tuple[str, ...]) -> None:
    if problems:
        warn(_advice(problems), ConvergenceWarning)


def _problems(r_hats: dict[str, float], agreement: Agreement) -> tuple[str, ...]:
    found = [f"R-hat of {name} is {r:.2f}" for name, r in r_hats.items() if r > WARNING_R_HAT]
    return (*found, *["they settle on different partitions"] * agreement.apart)


def _ready(converged_for: dict[str, bool]) -> str:
    sentences = []
    for start, state in (("Ready", True), ("Not ready", False)):
        if answers := [ANSWERS[name] for name, own in converged_for.items() if own == state]:
            sentences.append(f"{start}: {'; '.join(answers)}.")
    return " ".join(sentences)


def _advice(problems: tuple[str, ...]) -> str:
    return (
        f"The chains disagree: {'; '.join(problems)}. Try a larger max_iterations, or num_warmup "
        "and num_samples, and leave split_merge on. posterior.plot_trace() shows the chains."
    )
