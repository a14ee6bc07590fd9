"""What a printed `Result` says."""

import collections
from typing import Any

from dpslice_jax._core import display
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.inference import diagnostics

# The number of groups comes from this many draws, or fewer or none if H cubed is large.
SUMMARY_DRAWS, SUMMARY_WORK = 200, 2**25
SHOWN_COLUMNS = 30


def parts_of(result: Any) -> list[display.Part]:
    (n, d), (chains, draws) = result._table.values.shape, result.num_clusters.shape
    heading = (
        f"Posterior of a {result._draws.process.title} of {type(result._family).__name__}. "
        f"Data: {n:,} by {d}. Draws: {chains} by {draws:,}, with labels for "
        f"{len(result.kept_draws):,} in each chain."
    )
    summary = diagnostics.summarise(result._partitions, result.converged_for)
    state = "Partly converged" if any(summary.converged_for.values()) else "Not converged"
    heading += f" {'Converged' if summary.converged else state}"
    heading += f" in {result.num_iterations:,} iterations." if result.num_iterations else "."
    parts = summary._parts()
    affordable = min(SUMMARY_DRAWS, SUMMARY_WORK // int(result.num_clusters.max()) ** 3)
    if result._groups is not None:
        heading += " Each cluster below is a group."
    elif affordable and len(result.kept_draws) and not is_pairwise(result._family):
        numbers = result._grouped(affordable).num_clusters
        parts.insert(
            2 + (result.mixture_size is not None),
            diagnostics.count_table("groups", diagnostics.shares_of(numbers)),
        )
    return [heading, *[_reading(result)] * (not is_pairwise(result._family)), *parts]


def _reading(result: Any) -> str:
    """How each column was read."""
    table, roles = result._table, collections.defaultdict(list)
    shown = result._support.names(table.names) if result._support else table.names
    for j, gaps in enumerate(table.gaps.sum(axis=0)):
        note = f" ({gaps:,} gap{'s' * int(gaps > 1)})" if 0 < gaps < len(table.values) else ""
        roles[result._family.column_role(j)].append(shown[j] + note)
    sentences = []
    for role, names in roles.items():
        more = f" and {len(names) - SHOWN_COLUMNS:,} more" * (len(names) > SHOWN_COLUMNS)
        sentences.append(f"Read as {role}: {', '.join(names[:SHOWN_COLUMNS])}{more}.")
    if sites := table.sites:
        sentences.append(f"Sites: {len(sites.labels):,}{f', by {sites.name}' * bool(sites.name)}.")
    return " ".join(sentences)
