"""Handing draws to ArviZ, 0.23 or 1.x."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dpslice_jax._core.optional import require
from dpslice_jax.data.tables import Table
from dpslice_jax.posterior.densities import predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.measures import replicates

if TYPE_CHECKING:
    from xarray import DataTree

MOST_VALUES = 2**28  # of the pointwise log-likelihood, or of the replicated data: 2 GiB


def to_arviz(
    fit: Fit,
    *,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    num_draws: int | None = None,
) -> "DataTree":
    """Export the traces to ArviZ.

    With any argument, the result holds only the draws that kept their labels.

    Args:
        log_likelihood: Whether to add each point's log density under each draw's random measure,
            for `az.loo`.
        posterior_predictive: Whether to add a copy of the data from each draw's random measure, for
            ArviZ's predictive checks. Text is numbered, as in the observed data.
        num_draws: Use about this many of the kept draws, to save time. Default: all.

    Returns:
        An `InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x. Its arrays are (chain, draw,
        ...).

    Example:
        >>> posterior.to_arviz().posterior["num_clusters"].shape
        (4, 1000)
    """
    table, pointwise, predictive = fit.table, log_likelihood, posterior_predictive
    # ArviZ reserves the plain name.
    traces = {"total_" * (k == "log_likelihood") + k: trace for k, trace in fit.traces.items()}
    draws, groups = (
        np.arange(fit.draws.alpha.shape[1]),
        {"observed_data": {"y": np.asarray(table.values)}},
    )
    if pointwise or predictive or num_draws is not None:
        law, rng = predictive_law(fit, None, num_draws), np.random.default_rng(0)
        draws, (chains, kept, n) = law.draws.kept, law.draws.labels.shape
        if (
            each := table.values.size if predictive else n * pointwise
        ) * chains * kept > MOST_VALUES:
            raise ValueError(
                f"That would take {each * chains * kept * 8 / 1e9:.1f} GB. Give "
                f"num_draws={max(1, MOST_VALUES // (each * chains)) * chains} or fewer."
            )

        def by_chain(values: np.ndarray) -> np.ndarray:
            return values.reshape(kept, chains, *values.shape[1:]).swapaxes(0, 1)

        if pointwise:  # with the labels summed out: given its own, a point would predict itself
            blocks = list(law.log_density_draws(rng, table))
            logs = by_chain(np.concatenate(blocks, axis=1))
            # The checks that weigh each copy by its likelihood need one name and shape for both.
            is_paired = predictive and len(table.names) == 1
            groups["log_likelihood"] = {"y": logs[..., None]} if is_paired else {"rows": logs}
        if predictive:
            copies = [table.coded(rows) for rows in replicates(rng, law, np.arange(n))]
            groups["posterior_predictive"] = {"y": by_chain(_with_missing(table, np.stack(copies)))}
    groups["posterior"] = {name: trace[:, draws] for name, trace in traces.items()}
    per_column = [
        k for k in ("scale", "rate") if np.shape(traces.get(k, 0))[2:] == (len(table.names),)
    ]
    names: dict[str, Any] = {
        "coords": {"column": list(table.names), "draw": draws},
        "dims": {"y": ["row", "column"], "rows": ["row"]} | {k: ["column"] for k in per_column},
    }
    found = from_groups(groups, **names)
    if "y" in groups.get("log_likelihood", {}):  # as a coordinate, ArviZ does not count it again
        found.log_likelihood.coords["rows"] = ("chain", "draw", "row"), logs
    return found


def from_groups(groups: dict[str, Any], **names: Any) -> Any:
    arviz = require("arviz", "arviz")
    # Given the 1.x form, 0.23 would quietly build a wrong object.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **names)
    return arviz.from_dict(groups, **names)


def _with_missing(table: Table, copies: np.ndarray) -> np.ndarray:
    """So that a check compares like with like."""
    return np.where(table.missing, np.nan, copies)
