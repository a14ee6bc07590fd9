"""Handing draws to ArviZ, 0.23 or 1.x."""

from typing import Any

import numpy as np

from dpslice_jax._core.optional import require
from dpslice_jax.posterior.result import Result

MOST_POINTWISE = 2**28  # values of the pointwise log-likelihood: 2 GiB


def to_arviz(posterior: Result, pointwise: bool) -> Any:
    arviz = require("arviz", "arviz")
    traces = {
        name: getattr(posterior, name) for name in ("num_clusters", "num_components", "alpha")
    }
    traces["total_log_likelihood"] = posterior.log_likelihood  # ArviZ reserves the plain name
    traces |= posterior.hyperparameters
    draws = posterior.kept_draws if pointwise else np.arange(posterior.alpha.shape[1])
    groups = {
        "posterior": {name: trace[:, draws] for name, trace in traces.items()},
        "observed_data": {"y": posterior._table.values},
    }
    if pointwise:
        groups["log_likelihood"] = {"rows": _pointwise(posterior)}
    width = posterior._table.values.shape[1:]
    names: dict[str, Any] = {
        "coords": {"column": list(posterior._table.names), "draw": draws},
        "dims": {"y": ["row", "column"], "rows": ["row"]}
        | {
            name: ["column"]
            for name in ("scale", "rate")
            if np.shape(traces.get(name, 0))[2:] == width
        },
    }
    # Given the 1.x form, 0.23 would quietly build a wrong object.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **names)
    return arviz.from_dict(groups, **names)


def _pointwise(posterior: Result) -> np.ndarray:
    """With the labels summed out: given its own label, a point would predict itself."""
    chains, kept, n = posterior.labels.shape
    if posterior.labels.size > MOST_POINTWISE:
        raise ValueError(
            f"The pointwise log-likelihood would take {posterior.labels.size * 8 / 1e9:.1f} GB. "
            f"Sample with keep_labels={max(1, MOST_POINTWISE // (chains * n))} or fewer."
        )
    rng = np.random.default_rng(0)
    blocks = posterior._predictive().log_density_draws(rng, posterior._table)
    return np.concatenate(list(blocks), axis=1).reshape(kept, chains, n).swapaxes(0, 1)
