"""The predictive law of a regression's y given x."""

from typing import Any

import jax
import numpy as np

from dpslice_jax.data.tables import Table
from dpslice_jax.families.regression import Line
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.predictive import Predictive

# The ends of an interval are quantiles of this many draws, which all rows share.
DRAWS = 20_000
BLOCK = 256


def regression_interval(
    rng: np.random.Generator, predictive: Predictive, rows: Table, level: float
) -> Interval:
    family: Any = predictive.family
    rows.refuse(
        rows.missing, "x has missing values in the covariates", "Fill them in, or drop those rows."
    )
    design = family.design(rows)

    # A new cluster's coefficients have the prior's mean.
    lines = np.vstack([predictive.draws.atoms.coefficients, family.prior_mean])
    average = np.append(predictive.occupied, predictive.new.sum()) @ lines
    (mean,) = family.describe(Line(average[None], np.ones(1)), predictive.units)["coefficient"]  # type: ignore[arg-type]

    atoms, owners, _ = predictive.sample_atoms(rng, DRAWS)
    drawn = family.describe(jax.tree.map(lambda a: a[owners], atoms), predictive.units)
    noise = np.sqrt(drawn["variance"]) * rng.normal(size=DRAWS)
    blocks = (
        drawn["coefficient"] @ design[i : i + BLOCK].T + noise[:, None]
        for i in range(0, len(design), BLOCK)
    )
    _, lower, upper = np.concatenate([Interval.of(y, level) for y in blocks], axis=1)
    return Interval(design @ mean, lower, upper)
