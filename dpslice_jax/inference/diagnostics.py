"""The summary of a run, and the warning that its chains plainly disagree."""

import dataclasses

import numpy as np

from dpslice_jax._core import display
from dpslice_jax._core.caller import warn
from dpslice_jax.inference import convergence
from dpslice_jax.inference.agreement import Agreement, compare_partitions
from dpslice_jax.inference.chain_statistics import r_hat
from dpslice_jax.inference.draws import Draws
from dpslice_jax.processes.finite_mixture import SIZE

# A run of given length is the user's choice, so it draws a warning only beyond this.
WARNING_R_HAT = 1.1


class ConvergenceWarning(UserWarning):
    """The chains disagree, so their draws may not represent the posterior."""


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Diagnostics of a run. The first four dictionaries are keyed by the name of a trace.
    R-hat and ESS are rank-normalised, and have "partition" too if enough labels were kept.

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
    converged: bool
    # The same for a finite mixture's number of components, and else empty.
    size_probabilities: dict[int, float] = dataclasses.field(default_factory=dict)

    def _parts(self) -> list[display.Part]:
        rows = [["", "mean", "sd", "R-hat", "ESS"]]
        for name in self.mean:
            measures = [f"{self.r_hat[name]:.3f}", f"{self.ess[name]:.0f}"]
            spread = [f"{self.sd[name]:.3g}", *measures] if self.sd[name] else ["constant", "", ""]
            rows.append([name, f"{self.mean[name]:.5g}", *spread])
        if "partition" in self.r_hat:
            rows.append(
                [
                    "partition",
                    "",
                    "",
                    f"{self.r_hat['partition']:.3f}",
                    f"{self.ess['partition']:.0f}",
                ]
            )
        parts: list[display.Part] = [rows, count_table("clusters", self.cluster_probabilities)]
        if self.size_probabilities:
            parts.append(count_table("mixture size", self.size_probabilities))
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
    traces = {name: trace.astype(float) for name, trace in draws.watched.items()}
    measures = list(convergence.measures(draws))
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
        converged=all(measure.passes for measure in measures) and not agreement.apart,
        size_probabilities=shares_of(draws.process_parameters.get(SIZE, np.zeros(0))),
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


def _advice(problems: tuple[str, ...]) -> str:
    return (
        f"The chains disagree: {'; '.join(problems)}. Try a larger max_iterations, or num_warmup "
        "and num_samples, and leave split_merge on. posterior.plot_trace() shows the chains."
    )
