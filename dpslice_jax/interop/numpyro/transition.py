"""One iteration of one chain over a model: NUTS, and then a sweep of each process."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend import ARRAYS, Backend, settings
from dpslice_jax._core import tiles
from dpslice_jax._core.types import float_type
from dpslice_jax.families.maths.base import Position, has_marginal, needs_gradients
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.interop.numpyro import effect_steps, effects, nuts
from dpslice_jax.interop.numpyro.distributions import flatten
from dpslice_jax.interop.numpyro.faults import COUPLED, FINE, NO_DENSITY, NOT_FINITE, OVERFLOW
from dpslice_jax.interop.numpyro.joint import Free, Given, Joint, Values, values_of
from dpslice_jax.interop.numpyro.starting import Fingerprint, Watch, find_start
from dpslice_jax.interop.numpyro.survey import Found
from dpslice_jax.samplers.kernel import Kernel, Outcome, Step
from dpslice_jax.samplers.latent import draw_latent
from dpslice_jax.samplers.state import Model, State, initial_state
from dpslice_jax.streams import Stream, as_key, from_key, index, threefry

# In the state's `z`, the recorded labels and atoms. Keeping them under one key that is no site
# keeps them out of `print_summary`.
DRAWN = "dp_slice"
# What every run records of NUTS. They are 0 if it has nothing to move.
NUTS_FIELDS = "potential_energy", "energy", "accept_prob", "num_steps", "step_size"


class DPSliceState(NamedTuple):
    z: dict[str, Any]
    processes: dict[str, State]
    nuts: Any  # NumPyro's HMCState, or None if it has nothing to move
    diverging: Array
    fault: Annotated[Array, "()"]  # int32, one of those in `faults`
    needed: Annotated[Array, "()"]  # the most components that a process needed
    rng_key: Any  # which stays as it is, and is folded with `i`
    # Of the model and the data that the last iteration saw.
    fingerprint: Annotated[Array, "4"]
    watch: Watch
    i: Annotated[Array, "()"]  # int32, the iterations so far

    def __getattr__(self, name: str) -> Any:
        """NUTS's fields, such as `num_steps`, for `extra_fields`."""
        if name.startswith("_") or (self.nuts is None and name not in NUTS_FIELDS):
            raise AttributeError(name)
        if self.nuts is None:
            return jnp.zeros_like(self.fault)
        return getattr(self.nuts.adapt_state if name == "step_size" else self.nuts, name)

    @property
    def capacity(self) -> int:
        return max(chain.capacity for chain in self.processes.values())

    @property
    def draw_bytes(self) -> int:
        """About those of one chain's record, for a batch of states."""
        return sum(a.nbytes // len(a) for a in jax.tree.leaves(self.z))


class Transition:
    """For one model with its data."""

    def __init__(self, processes: dict[str, Found], moves: bool | None, options: Any) -> None:
        self.processes, self.moves = processes, moves
        self.nuts = nuts.Nuts(processes, options)

    def start(
        self,
        joint: Joint,
        watch: Watch,
        fingerprint: Fingerprint,
        num_warmup: int,
        capacity: int,
        strategy: Callable[..., Any],
        key: Array,
        given_free: Any,
    ) -> DPSliceState:
        for_labels, for_atoms, for_sites = from_key(key).split(3)
        seed = as_key(for_sites)  # which NumPyro takes, whatever kind the user's key is
        free = find_start(joint, seed, strategy, list(self.processes)) | (given_free or {})
        values = {name: joint.start(seed, strategy)[0].values(name) for name in self.processes}
        run, chains, given = joint.run(free, values), {}, {}
        for i, (name, process) in enumerate(self.processes.items()):
            model, clusters = run.model(name), int(process.starts.max()) + 1
            labels = jnp.asarray(process.starts)[index(for_labels, len(process.starts))]
            chain = initial_state(labels, model, max(capacity, clusters), num_warmup)
            if process.owners is not None and chain.tuning:
                model = self._with_likelihood(joint, name, model, free, values)
                first = effect_steps.first_atoms(for_atoms.fold(i), model, labels, clusters)
                logs = jnp.zeros((1 + process.size, first.shape[1]), float_type())
                chain = chain.replace(
                    atoms=Position(tiles.widened(first, len(chain.atoms.position))),
                    has_atoms=jnp.array(True),
                    tuning=chain.tuning._replace(log_information=logs),
                )
                values = values | {name: (labels, first)}
            chains[name] = jax.tree.map(jnp.asarray, chain)
            find = functools.partial(Given.of, ARRAYS, for_atoms, model=model)
            given[name] = jax.tree.map(jnp.zeros_like, jax.eval_shape(find, chains[name]))
        z = _z(free, {name: (own.labels, flatten(own.atoms)) for name, own in chains.items()})
        zero = jnp.int32(0)
        others = self.nuts.start(free, given, num_warmup)
        marks = jnp.asarray(fingerprint.words), watch
        return DPSliceState(z, chains, others, jnp.array(False), zero, zero, key, *marks, zero)

    @jax.default_matmul_precision("highest")  # which is not a GPU's default
    def step(
        self, joint: Joint, backend: Backend, state: DPSliceState, guarded: bool = True
    ) -> DPSliceState:
        """If `guarded`, a fault changes nothing else. The state's key is given as its words."""
        # With effects NUTS always has a scatter, and would be traced twice to find that out.
        unit = ARRAYS if self.nuts.effects else backend.quietly()
        stream, others, given, fault = unit.compile(functools.partial(self._others, joint), state)
        free = free_of(state.z) if others is None else nuts.sites_of(others.z)
        values, swept, faults = values_of(given, self.processes), {}, [fault]
        # Atoms that are not conjugate are recorded as NUTS saw them, so all sites are one draw.
        drawn = {name: (labels, given[name].atoms) for name, (labels, _) in values.items()}
        for i, (name, process) in enumerate(self.processes.items()):
            model, labels = joint.run(free, values).model(name), values[name][0]
            chain = state.processes[name].replace(labels=labels, atoms=given[name].atoms)
            for_sweep, for_check = stream.fold(i).split(2)
            if process.owners is not None and chain.tuning:
                terms = joint.effect_terms(name, free, dict(values))
                positions = tiles.take(chain.atoms.position, labels)
                stray = effects.strays(for_check, terms, process.owners, positions)
                faults.append(jnp.where(stray, COUPLED, FINE))
                scores = functools.partial(_scores, model, terms, positions)
                chain = chain.replace(tuning=nuts.tuned(chain.tuning, scores))
                model = self._with_likelihood(joint, name, model, free, values)
            chain, info, draw, _ = self._sweep(
                backend, for_sweep, process, chain, model, given[name]
            )
            swept[name], values[name] = (chain, info), (chain.labels, flatten(chain.atoms))
            if has_marginal(model.family):
                drawn[name] = draw.labels, draw.atoms
        return backend.compile(_finish, guarded, state, free, others, swept, drawn, faults)

    def check_sizes(self, z: dict[str, Any]) -> None:
        have = {name: labels.shape[-1] for name, (labels, _) in z[DRAWN].items()}
        if have != (wanted := {name: found.size for name, found in self.processes.items()}):
            raise ValueError(
                f"The chain's state has labels for {have} rows or groups, but the model now has "
                f"{wanted}. Set mcmc.post_warmup_state = None, to warm up on this data."
            )

    def _others(self, joint: Joint, backend: Backend, state: DPSliceState) -> tuple[Any, ...]:
        """The sweeps' stream, NUTS's state, the processes' clusters and atoms, and any fault."""
        root = Stream(state.rng_key[:2]).fold(state.rng_key[-2]).fold(state.rng_key[-1])
        for_nuts, for_sweeps = Stream(jnp.stack(threefry(root, state.i))).split(2)
        run, given = joint.run(free_of(state.z), state.z[DRAWN]), {}
        for name, chain in state.processes.items():
            given[name] = Given.of(backend, for_sweeps.named(name), chain, run.model(name))
        if state.nuts is None:
            return for_sweeps, None, given, jnp.int32(FINE)
        tunings = {name: state.processes[name].tuning for name in self.nuts.effects}
        others, atoms, usable = self.nuts.move(joint, for_nuts, state.nuts, given, tunings)
        given |= {name: given[name]._replace(atoms=own) for name, own in atoms.items()}
        # Until the first sweep, a mixture's atoms are placeholders and may rule the data out.
        return for_sweeps, others, given, jnp.where(usable | (state.i == 0), FINE, NO_DENSITY)

    def _sweep(
        self,
        backend: Backend,
        stream: Stream,
        process: Found,
        chain: State,
        model: Model,
        given: Given,
    ) -> Outcome:
        if process.owners is None:
            # With one value in each row, further moves cost more than they gain.
            kernel = choose_kernel("slice", self.moves, model, model.rows.width > 1)
        else:
            kernel = effect_steps.effects_kernel(model, self.moves is None or bool(self.moves))
            backend = backend.quietly()
        if given.completed is not None:
            # NUTS has moved since the atoms were drawn, so the latent values must be those it saw.
            rows = model.rows.replace(data=given.data(model.rows, process.moving_data))
            same = Step(draw_latent.name, lambda _, it: it.replace(rows=rows))
            kernel = Kernel(tuple(same if step == draw_latent else step for step in kernel.steps))
        if (
            given.completed is not None
            or process.moving_data
            or model.family.has_weighted_statistics
        ):
            return kernel.unguarded(backend, stream, chain, model, None)
        return kernel.without("relabel").unguarded(backend, stream, chain, model, given.clusters)

    def _with_likelihood(
        self, joint: Joint, name: str, model: Model, free: Free, values: Values
    ) -> Model:
        process, terms = self.processes[name], joint.effect_terms(name, free, dict(values))
        assert process.owners is not None
        sums = effects.by_group(terms, process.owners, process.size)
        return model._replace(family=model.family.replace(by_group=sums))


def free_of(z: dict[str, Any]) -> Free:
    ours = {DRAWN, *(f"{name}_num_clusters" for name in z[DRAWN])}
    return {name: value for name, value in z.items() if name not in ours}


def _finish(
    _: Backend,
    guarded: bool,
    state: DPSliceState,
    free: Free,
    others: Any,
    swept: Any,
    drawn: Any,
    faults: list[Array],
) -> DPSliceState:
    infos = [info for _, info in swept.values()]
    faults = faults + [
        jnp.where(a.overflow, OVERFLOW, jnp.where(jnp.isfinite(a.log_likelihood), FINE, NOT_FINITE))
        for a in infos
    ]
    fault = functools.reduce(jnp.maximum, faults).astype(jnp.int32)
    moved = state._replace(
        z=_z(free, {name: (labels, flatten(atoms)) for name, (labels, atoms) in drawn.items()}),
        processes={name: chain for name, (chain, _) in swept.items()},
        nuts=others,
        diverging=state.diverging if others is None else others.diverging,
        i=state.i + 1,
    )
    if guarded:
        fine = fault == FINE
        moved = jax.tree.map(lambda a, b: a if a is b else lax.select(fine, a, b), moved, state)
    needed = functools.reduce(jnp.maximum, [info.num_components for info in infos])
    return moved._replace(fault=fault, needed=needed)


def _scores(model: Model, terms: effects.Terms, positions: Array) -> Array:
    """Of the base, as a root mean square, and then of each group's likelihood."""
    family = model.family
    assert needs_gradients(family)
    of_base = jax.vmap(jax.grad(lambda x: family.log_prior(Position(x))))(positions)
    of_groups = jax.grad(lambda x: jnp.sum(terms(x)))(positions)
    return jnp.concatenate([jnp.sqrt(jnp.mean(of_base**2, axis=0, keepdims=True)), of_groups])


def _z(free: Free, drawn: Values) -> dict[str, Any]:
    numbers = {name: jnp.max(labels) + 1 for name, (labels, _) in drawn.items()}

    def padded(name: str, labels: Array, atoms: Array) -> tuple[Array, Array]:
        live = tiles.slots_from(0, len(atoms)) < numbers[name]
        return labels, jnp.where(live[:, None], atoms, settings.blank())

    clusters = {f"{name}_num_clusters": number for name, number in numbers.items()}
    return free | clusters | {DRAWN: {name: padded(name, *both) for name, both in drawn.items()}}
