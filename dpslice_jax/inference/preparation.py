"""From a table to all that a run needs of it, with the warnings that it gives cause for."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from dpslice_jax._core.types import Data
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Table
from dpslice_jax.families.base import log_jacobians
from dpslice_jax.families.choice import choose_family
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.inference import prior_conflict
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.model import Prepared, build_model, review
from dpslice_jax.samplers.process import Process


class Problem(NamedTuple):
    table: Table  # as the user gave it
    support: Support | None
    prepared: Prepared  # on the family's scale
    pooled: Data | None  # rows that stand for all the data, if other processes have some of it
    log_jacobian: float  # takes the log-likelihood to the data's units


def prepare(
    table: Table, family: Any, process: Process, layout: Layout, support: Any = None
) -> Problem:
    if table.observed_as and layout.distributed:
        raise ValueError(
            "observed_as is for one process, since its defaults and shapes come from all the rows. "
            "Under jax.distributed leave it out, or give a mesh of this process's devices."
        )
    whole = layout.pooled(table)
    fitted, of_bounds = table._replace(incomplete=whole.incomplete), np.zeros(0)
    if support is not None or Support.unbounded(table).ordinals:
        support = _find_support({} if support is None else support, whole, family)
        fitted, of_bounds = support.forward(support.spread(fitted))
        whole = support.fitted(whole) if layout.distributed else fitted
        support.warn_of_bounds(table)
    prepared = build_model(fitted, family, process, whole)
    family, units = prepared.family, prepared.units
    review(table, family)
    named = fitted._replace(columns=support.names(table.names)) if support else fitted
    prior_conflict.before_sampling(family, units, named)

    log_jacobian = log_jacobians(family, units, fitted).sum() + of_bounds.sum()
    pooled = family.encode(whole, units) if layout.split else None
    return Problem(table, support, prepared, pooled, float(layout.total(log_jacobian)))


def _find_support(given: Any, table: Table, family: Any) -> Support:
    with warnings.catch_warnings():  # they come again, of the data as it is fitted
        warnings.simplefilter("ignore")
        latent = Support.unbounded(table).forward(table)[0] if table.observed_as else table
        working, _ = choose_family(family, latent).prepare(latent)
    real = [j for j in table.positions(None) if working.column_kind(j) == "real"]
    return Support.of(
        given, table, [] if working.has_weighted_statistics or is_pairwise(working) else real
    )
