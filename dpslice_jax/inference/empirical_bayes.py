"""Empirical Bayes: the parameters of greatest marginal likelihood.

By Fisher's identity, the gradient of the log marginal likelihood is the posterior mean of the
gradient of log p(data, partition). So each chain takes one optimiser step for each draw.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import Backend, settings
from dpslice_jax._core import tiles
from dpslice_jax._core.arguments import count, seed_of
from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax._core.types import Key
from dpslice_jax.data.tables import Table, some
from dpslice_jax.data.units import namespace
from dpslice_jax.families.base import Family
from dpslice_jax.families.choice import choose_family
from dpslice_jax.families.maths.base import is_pairwise, needs_gradients
from dpslice_jax.inference import run_length
from dpslice_jax.inference.chains import Chains
from dpslice_jax.inference.feasible import refuse_impossible_rows
from dpslice_jax.inference.methods import choose_kernel, for_paths
from dpslice_jax.inference.model import (
    ONE,
    build_model,
    cast,
    checked_process,
    read_observations,
    refuse_sites,
    review,
)
from dpslice_jax.inference.placement import Placement
from dpslice_jax.inference.recording import Schedule
from dpslice_jax.inference.starts import initial_states, starting_labels
from dpslice_jax.samplers import evidence, latent, network
from dpslice_jax.samplers.clusters import find_clusters
from dpslice_jax.samplers.iteration import Start
from dpslice_jax.samplers.kernel import Kernel, Outcome
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Model, State
from dpslice_jax.streams import Stream, float_type

# The default optimiser's first step, in log units, and the share of it left at the end.
LEARNING_RATE, FINAL_SHARE = 0.05, 0.02
# The partition gets this many iterations to settle before the parameters first move.
SETTLING = 50
_FREE = "free "  # marks the optimiser's entries among the recorded hyperparameters


@dataclasses.dataclass(frozen=True)
class EmpiricalBayes:
    """What `empirical_bayes` returns: the estimates, in the data's units.

    Attributes:
        alpha: The concentration, to pass to `sample`.
        family: The family as it was given, with the estimates in place.
        values: Each learned parameter's estimate, by name.
        trace: Each one's path, (chain, step, ...).
        process: The process as it was given, with the estimates in place.
    """

    alpha: float | GammaPrior
    family: Family
    values: dict[str, float | np.ndarray]
    trace: dict[str, np.ndarray] = dataclasses.field(repr=False)
    process: Process | None = None


@settings.on_the_host()
def empirical_bayes(
    key: Key,
    data: Any,
    family: Any = None,
    *,
    alpha: Any = ONE,
    learn: str | Iterable[str] | None = None,
    optimizer: Any = None,
    num_steps: int = 2000,
    num_chains: int = 4,
    progress: bool = False,
    process: Process | None = None,
) -> EmpiricalBayes:
    """Maximise the marginal likelihood over alpha and the family's parameters.

    Each chain climbs on its own, and the estimate is the mean of their last halves. Pass the
    result's `family` and `alpha` to `dp.sample`.

    Args:
        key: A JAX key or an int.
        data: As for `dp.sample`.
        family: As for `dp.sample`. Its numbers are the starting values. A number shared by the
            columns stays shared; give a vector to learn one for each.
        alpha: The starting value.
        learn: The names to learn, such as `["alpha", "variance"]`. Default: alpha and every
            parameter of the family that is a number or an array.
        optimizer: Any Optax optimiser that needs only gradients. It works on logs of positive
            parameters, and on means in units of the data's spread. Default: Adam, decaying.
        num_steps: Iterations of each chain, each with one step of the optimiser.
        num_chains: How many chains.
        progress: Whether to show a progress bar.
        process: In place of `alpha`, as for `dp.sample`. Its numbers are starting values too.

    Returns:
        A `results.EmpiricalBayes`, whose traces are (num_chains, num_steps, ...).

    Example:
        >>> import dpslice_jax as dp
        >>> fit = dp.empirical_bayes(0, dp.datasets.galaxies(), num_steps=200)
        >>> list(fit.values)
        ['alpha']
    """
    import optax  # here, since it is slow to import

    seed = seed_of(key)
    num_steps, num_chains = count("num_steps", num_steps, least=2), count("num_chains", num_chains)
    table = read_observations(data, family)
    family = choose_family(family, table)
    process = checked_process(alpha, process)
    refuse_sites(process, "empirical_bayes", "its prior of a partition has no closed form")
    model, _, _, encoded = prepared = build_model(table, family, process)
    model = for_paths(model)
    review(table, prepared.family)
    refuse_impossible_rows(prepared)
    given = process.named() | family.named()
    scales = {
        name: _Scale.of(name, given[name], family, table) for name in _chosen(learn, given, family)
    }
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, num_steps, FINAL_SHARE))
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(0.01), but is {optimizer!r}.")

    def model_at(free: dict[str, Array], model: Model) -> Model:
        values = {name: scales[name].value(free[name]) for name in scales}
        own = {name: values.pop(name) for name in model.process.named() if name in values}
        working = cast(family.replace(**values).prepare(table)[0]) if values else model.family
        return Model(model.rows, working, model.process.replace(**own))

    run_length.check_size(num_chains, num_steps, len(table.values), "num_steps")
    labels = starting_labels(
        seed, None, prepared.family, encoded, num_chains, process.most_clusters
    )
    states, limit = initial_states(labels, model, 128, None, num_steps // 2, labels.max() + 1)
    free = {name: np.zeros(np.shape(given[name]), float_type()) for name in scales}
    climb, recorded = jax.tree.map(
        lambda a: np.broadcast_to(a, (num_chains, *np.shape(a))),
        ((np.int32(0), optimizer.init(free)), {_FREE + name: a for name, a in free.items()}),
    )
    tuning: Any = states.tuning, climb
    states = states.replace(hyperparameters=states.hyperparameters | recorded, tuning=tuning)
    kernel = _Ascent(choose_kernel("slice", None, model).steps, model_at, optimizer)
    placement = Placement(Stream(seed.generate_state(2)), kernel, model)
    recorder = Chains(placement, states, Schedule(SETTLING, num_steps, 1, 0), limit).run(progress)

    traces = recorder.draws().hyperparameters
    paths = {name: traces[_FREE + name].astype(float) for name in scales}
    values = {
        name: scales[name].value(path[:, path.shape[1] // 2 :].mean(axis=(0, 1)))
        for name, path in paths.items()
    }
    values = {name: v if np.ndim(v) else float(v) for name, v in values.items()}
    process = process.replace(**{name: v for name, v in values.items() if name in process.named()})
    return EmpiricalBayes(
        alpha=process.alpha,
        process=process,
        family=family.replace(**{name: v for name, v in values.items() if name in family.named()}),
        values=values,
        trace={name: scales[name].value(path) for name, path in paths.items()},
    )


def _chosen(learn: Any, given: dict[str, Any], family: Family) -> list[str]:
    closed_form = not needs_gradients(family)
    possible = [
        name
        for name, value in given.items()
        if isinstance(value, float | np.ndarray)
        and (closed_form or name not in family.named())
        and not name.endswith("rounding_variance")  # which would only ever go to 0
        # One data set has one M, and the steps below would leave a discount's range.
        and name not in ("size_prior", "discount")
    ]
    names = possible if learn is None else [learn] if isinstance(learn, str) else list(learn)
    wrong = [name for name in names if name not in possible]
    if wrong or not names:
        raise ValueError(
            f"Cannot learn {some(wrong) or 'nothing'}. Only alpha and a conjugate family's "
            f"parameters that are given as numbers can be: here, {some(possible, 20) or 'none'}. "
            "Give a starting value for each that you want, and a BetaPrior to learn a discount."
        )
    return names


@dataclasses.dataclass(frozen=True)
class _Scale:
    """Maps free values, which start at 0 and move on a scale of 1, to a parameter's."""

    start: float | np.ndarray
    lower: float
    unit: float | np.ndarray  # of a parameter with no bound

    @classmethod
    def of(cls, name: str, start: Any, family: Family, table: Table) -> "_Scale":
        lower = family.lower_bound(name, table) if name in family.named() else 0.0
        if name not in family.named() and not start > 0:
            raise ValueError(f"{name} is learned by its log, so give it a positive starting value.")
        if lower > -np.inf:
            return cls(start, lower, 1.0)

        def working(value: Any) -> np.ndarray:
            return family.replace(**{name: value}).prepare(table)[0].named()[name]

        steps = np.eye(np.size(start)).reshape(-1, *np.shape(start))
        moved = [np.abs(working(start + step) - working(start)).max() for step in steps]
        return cls(start, lower, 1 / np.reshape(moved, np.shape(start)))

    def value(self, free: Any) -> Any:
        xp = namespace(free)
        if self.lower == -np.inf:
            return self.start + self.unit * free
        if np.ndim(self.start) < 2:
            return self.lower + (self.start - self.lower) * xp.exp(free)
        eye = np.eye(np.shape(self.start)[0])
        factor = np.linalg.cholesky(self.start) @ (xp.tril(free, -1) + eye * xp.exp(free / 2))
        return factor @ factor.swapaxes(-1, -2)


@dataclasses.dataclass(frozen=True)
class _Ascent(Kernel):
    """A kernel's iteration, and then a step of the optimiser."""

    model_at: Callable[[dict[str, Array], Model], Model]
    optimizer: Any

    def is_short(self, model: Model) -> bool:
        return False

    def unguarded(
        self, backend: Backend, stream: Stream, state: State, model: Model, found: Any
    ) -> Outcome:
        own = {k: v for k, v in state.hyperparameters.items() if not k.startswith(_FREE)}
        free = {k.removeprefix(_FREE): v for k, v in state.hyperparameters.items() if k not in own}
        tuning, (steps, memory) = state.tuning  # type: ignore[misc]
        inner = state.replace(hyperparameters=own, tuning=tuning)
        outcome = super().unguarded(backend, stream, inner, self.model_at(free, model), found)
        inner = outcome.state

        # A gradient's scatters cannot be compiled into one function, and nobody could mend that.
        gradient = backend.quietly().compile(
            self._gradient, stream.named("gradient"), free, inner, model
        )
        updates, new_memory = self.optimizer.update(
            jax.tree.map(jnp.negative, gradient), memory, free
        )
        climbed = jax.tree.map(jnp.add, free, updates), new_memory
        free, memory = tiles.choose(steps >= SETTLING, climbed, (free, memory))
        moved = inner.replace(
            hyperparameters=inner.hyperparameters | {_FREE + k: v for k, v in free.items()},
            tuning=(inner.tuning, (steps + 1, memory)),
        )
        return outcome._replace(state=moved)

    def _gradient(
        self, backend: Backend, stream: Stream, free: dict[str, Array], state: State, model: Model
    ) -> dict[str, Array]:
        if model.family.has_latent_missing(model.rows.data):
            now = Start.of(backend, state, self.model_at(free, model)).family
            model = model._replace(rows=latent.completed(backend, stream, now, model.rows, state))
        clusters, _, _ = find_clusters(backend, state, model.rows, model.family)

        def log_joint(free: dict[str, Array]) -> Array:
            it = Start.of(backend, state, self.model_at(free, model))
            total = it.process.log_prior(clusters.counts, clusters.number, jnp.asarray(it.rows.n))
            if set(free) <= set(model.process.named()):
                return total
            # A default prior, such as the scale's, may move with the parameters being learned.
            for name, prior in it.model.family.hyperpriors().items():
                total += prior.log_density(it.learned[name])
            if is_pairwise(family := it.family):
                blocks = network.count_edges(it.rows, clusters)
                return total + network.log_marginal(family, blocks, clusters.number)
            if family.has_weighted_statistics:
                return total + evidence.log_marginal_afresh(it.conjugate, it.rows.data, clusters)
            return total + evidence.log_marginal(it.conjugate, clusters.statistics, clusters.number)

        # A network's loops have traced bounds, which only forward mode can pass through.
        return (jax.jacfwd if is_pairwise(model.family) else jax.grad)(log_joint)(free)
