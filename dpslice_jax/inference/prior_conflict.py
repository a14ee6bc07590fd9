"""Warning when the data lies far outside what the family's prior allows."""

import jax
import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import is_traced
from dpslice_jax.data.mistakes import listed
from dpslice_jax.data.tables import DataWarning, Table, some
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.inference.draws import Draws
from dpslice_jax.inference.simulation import draw_base_atoms

# A family with no check of its own has its fitted clusters set beside draws from its base: so many,
# or as many as have so many values.
BASE_DRAWS, BASE_VALUES = 2**15, 2**22
# It is in conflict if this share of the rows has a parameter beyond them all.
ROWS_BEYOND = 0.02
# Among more parameters than this one would be by chance, so they must lie half as far again.
FEW_PARAMETERS = 16


def before_sampling(family: Family, units: Units, table: Table) -> None:
    """`family` is prepared, and `table` is on its scale."""
    if not table.is_abstract and not is_traced(family):
        found = list(family.prior_conflicts(table.only_exact(), units))
        if found:
            warn(listed(found), DataWarning)


@programs.traced_once()
def after_sampling(family: Family, units: Units, table: Table, draws: Draws) -> None:
    if family.checks_prior or not draws.labels.shape[1]:
        return
    draws = draws.thinned(64)
    size = sum(a[0].size for a in jax.tree.leaves(draws.atoms))
    count = int(np.clip(BASE_VALUES // size, 256, BASE_DRAWS))
    learned = jax.tree.map(draws.per_kept, draws.hyperparameters)
    learned = {name: a[np.arange(count) % len(a)] for name, a in learned.items()}
    example = family.encode(table.rows(slice(1)), units)
    base = draw_base_atoms(np.random.default_rng(0), family, example, learned, count)
    found = []
    with np.errstate(all="ignore"):
        fitted = family.describe(draws.atoms, units)
        for name, values in family.describe(base, units).items():
            own, values = (np.asarray(a, float).reshape(len(a), -1) for a in (fitted[name], values))
            low, middle, high = np.quantile(values, [0, 0.5, 1], axis=0, method="nearest")
            margin = 0.5 * (size > FEW_PARAMETERS)
            beyond = (own < low - margin * (middle - low)) | (own > high + margin * (high - middle))
            if (shares := draws.counts @ beyond / draws.counts.sum()).max() > ROWS_BEYOND:
                j = shares.argmax()
                found.append((name, np.median(own[beyond[:, j], j]), low[j], high[j]))
    if found:
        name, value, low, high = found[0]
        warn(
            f"The data lies far outside what the base measure of {type(family).__name__} allows, "
            f"so the prior distorts the answers. It pulls {name!r} to {value:.6g}, where {count:,} "
            f"draws from the base lie between {low:.6g} and {high:.6g}. Widen the base of "
            f"{some([name for name, *_ in found])} to the data's units, or standardise the data.",
            DataWarning,
        )
