"""How long a run is: as the user says, or in rounds until it has converged.

Each round doubles the thinning and keeps the draws that still fall on it. So the number of draws
stays the same, and a fifth of a long run is its warm-up.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from dpslice_jax._core import limits
from dpslice_jax._core.arguments import count
from dpslice_jax._core.parameters import checked
from dpslice_jax.families.maths.base import needs_gradients
from dpslice_jax.inference.recording import Schedule
from dpslice_jax.samplers.state import Model, State

WARMUP, SAMPLES = 1000, 1000
# The default budget, in the units of `work`, and its limits in iterations.
BUDGET, FEWEST_ITERATIONS, MOST_ITERATIONS = 6e7, WARMUP + SAMPLES, 160_000
# Beyond so many clusters, the budget falls in proportion to their number.
MANY_CLUSTERS = 64
# What one draw's traces take at the least, with the copies made in joining them.
TRACE_BYTES = 100


class Lengths(NamedTuple):
    num_warmup: int
    num_samples: int
    thin: int
    adaptive: bool  # whether further rounds may follow


def checked_lengths(given: dict[str, Any], max_iterations: Any, saved: Lengths | None) -> Lengths:
    """`given` has None for the lengths left out, which a checkpoint's `saved` ones supply."""
    least = {"num_warmup": 0, "num_samples": 1, "thin": 1}
    stated: Any = {name: count(name, v, least[name]) for name, v in given.items() if v is not None}
    first = Lengths(WARMUP, SAMPLES, 1, True)
    if max_iterations is not None:
        if stated:
            raise ValueError(
                f"max_iterations is for a run that sets its own length, but {', '.join(stated)} "
                "is given. Leave one of them out."
            )
        if (most := count("max_iterations", max_iterations, 2)) < FEWEST_ITERATIONS:
            first = Lengths(most // 2, most - most // 2, 1, True)
    # A run cut below its first round has too few draws to go on in rounds. Its checkpoint is
    # then refused, unless the budget is the same.
    if saved and (stated or not saved.adaptive or saved.num_samples == SAMPLES):
        first = saved
    found = first._replace(**stated, adaptive=first.adaptive and not stated)
    if found.num_warmup + found.num_samples * found.thin > limits.MOST_ITERATIONS:
        raise ValueError(
            f"num_warmup + num_samples * thin can be at most {limits.MOST_ITERATIONS:,}. Ask for "
            "fewer, or for more chains."
        )
    return found


def check_size(chains: int, draws: int, n: int, name: str = "num_samples", kept: int = 0) -> None:
    """Refuse a run whose traces or labels could not be held."""
    cause = f"{name}={draws:,} and num_chains={chains:,} make {chains * draws:,} draws"
    limits.check_memory(TRACE_BYTES * chains * draws, cause, "Ask for fewer, and raise thin.")
    cause = f"num_chains={chains:,} each need a label for {n:,} rows"
    limits.check_memory(12 * chains * n, cause, "Run fewer chains.")
    cause = f"keep_labels={kept:,} keeps {chains * kept * n:,} labels"
    limits.check_memory(chains * kept * n, cause, "Keep fewer, or leave it out.")


def checked_target(target_ess: Any, lengths: Lengths, num_chains: int) -> float:
    target = checked("target_ess", target_ess, positive=True)
    if lengths.adaptive and target > num_chains * SAMPLES:
        raise ValueError(
            f"target_ess={target:g} is more than the {num_chains * SAMPLES:,} draws that "
            f"{num_chains} chains return. Raise num_chains, or give num_samples."
        )
    return target


def default_budget(model: Model, states: State, n: int, clusters: float = 1) -> int:
    """`clusters` is the mean of H so far."""
    each = work(model, states, n) * max(1, clusters / MANY_CLUSTERS)
    return int(min(max(BUDGET / each, FEWEST_ITERATIONS), MOST_ITERATIONS))


def work(model: Model, states: State, n: int) -> float:
    """Of one iteration of one chain: very roughly, microseconds of one core."""
    atom = sum(leaf[0, 0].size for leaf in jax.tree.leaves(states.atoms))
    per_point = (0.3 + 0.04 * model.rows.width) * (10 if needs_gradients(model.family) else 1)
    return 250 + n * per_point + min(atom, 2500) ** 1.5


def next_round(schedule: Schedule, budget: int) -> Schedule | None:
    """The next schedule, or None if it would not fit the budget."""
    thin = 2 * schedule.thin
    warmup = max(schedule.num_warmup, schedule.num_samples // 4 * thin)
    longer = dataclasses.replace(schedule, num_warmup=warmup, thin=thin)
    return longer if longer.total <= budget else None
