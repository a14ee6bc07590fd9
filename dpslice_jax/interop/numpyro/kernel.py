"""`DPSlice`: NUTS on a model's other sites, and then a slice sweep of each Dirichlet process."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer import init_to_uniform
from numpyro.infer.hmc import hmc
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import ParamInfo
from numpyro.util import is_prng_key

from dpslice_jax import streams
from dpslice_jax._backend import ARRAYS, Backend
from dpslice_jax._core import tiles
from dpslice_jax._core.arguments import count
from dpslice_jax._core.parameters import is_traced
from dpslice_jax.families.maths.base import has_marginal
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.interop.numpyro import effects
from dpslice_jax.interop.numpyro.distributions import flatten
from dpslice_jax.interop.numpyro.joint import Free, Given, Joint, Values
from dpslice_jax.interop.numpyro.starting import Fingerprint, all_finite, find_start
from dpslice_jax.interop.numpyro.survey import Found, survey
from dpslice_jax.samplers.clusters import find_clusters
from dpslice_jax.samplers.state import State, initial_state

# In the state's `z`, the recorded labels and atoms. Keeping them under one key that is no site
# keeps them out of `print_summary`.
DRAWN = "dp_slice"
FINE, OVERFLOW, COUPLED, NOT_FINITE, NO_DENSITY = range(5)


class DPSliceState(NamedTuple):
    z: dict[str, Any]
    processes: dict[str, State]
    nuts: Any  # NumPyro's HMCState, or None if there are no other sites
    diverging: Array
    fault: Array  # () int32, one of the five above
    needed: Array  # () the most components that a process needed
    rng_key: Array
    fingerprint: Fingerprint

    def __getattr__(self, name: str) -> Any:
        """NUTS's fields, such as `num_steps`, for `extra_fields`."""
        if name.startswith("_") or self.nuts is None:
            raise AttributeError(name)
        return getattr(self.nuts, name)


class DPSlice(MCMCKernel):
    """A NumPyro kernel for models with `dp_mixture` or `dp_effects`.

    Each iteration runs NUTS on the other latent sites, with conjugate atoms integrated out, and
    then one slice sweep of each process. Under NumPyro's `MCMC`, an iteration that needs more
    than `capacity` components raises an error. `GrowingMCMC` makes room and goes on.

    Args:
        model: The NumPyro model.
        capacity: How many components each process has slots for.
        split_merge: Whether to try splits and merges. Default: yes, if the family is conjugate.
        init_strategy: Where the other sites start, as for `NUTS`.
        **nuts: `step_size`, `adapt_step_size`, `adapt_mass_matrix`, `dense_mass`,
            `inverse_mass_matrix`, `regularize_mass_matrix`, `target_accept_prob` or
            `max_tree_depth`, as for `NUTS`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        capacity: int = 128,
        split_merge: bool | None = None,
        init_strategy: Callable[..., Any] = init_to_uniform,
        **nuts: Any,
    ) -> None:
        known = "step_size adapt_step_size adapt_mass_matrix dense_mass inverse_mass_matrix "
        known += "regularize_mass_matrix target_accept_prob max_tree_depth"
        if unknown := sorted(set(nuts) - set(known.split())):
            raise TypeError(f"DPSlice has no option {unknown[0]!r}. Of NUTS's, it takes: {known}.")
        self.model, self.capacity = model, count("capacity", capacity)
        self._split_merge, self._strategy, self._options = split_merge, init_strategy, nuts
        self._processes: dict[str, Found] = {}
        self._prepared: Any = None  # what `begin` is for
        self.begin: Any = None
        self._nuts_step: Any = None
        self._sample_fn: Any = None  # MCMC calls `init` while this is None

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging")

    def get_diagnostics_str(self, state: DPSliceState) -> str:
        return ", ".join(f"{state.z[f'{name}_num_clusters']} clusters" for name in self._processes)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> DPSliceState:
        self.prepare(Joint(self.model, model_args, model_kwargs or {}), num_warmup)
        return (self.begin if is_prng_key(rng_key) else jax.vmap(self.begin))(rng_key, init_params)

    def prepare(self, joint: Joint, num_warmup: int) -> None:
        """Survey the model and make `begin`, unless nothing has changed since the last time."""
        if is_traced((joint.args, joint.kwargs)):
            raise TypeError("DPSlice checks the model on its data first. Call run outside jit.")
        with jax.core.eval_context():  # which steps out of the vmap or pmap over chains
            wanted = Fingerprint.of(joint, self._strategy), num_warmup
            if wanted == self._prepared:
                return
            self._processes = survey(joint, self._strategy)
        self.begin = jax.jit(functools.partial(self._start, joint, *wanted))
        self._prepared, self._sample_fn = wanted, self.sample

    def sample(self, state: DPSliceState, model_args: Any, model_kwargs: Any) -> DPSliceState:
        step = functools.partial(self.step, Joint(self.model, model_args, model_kwargs or {}))
        state = (jax.vmap(step) if state.fault.ndim else step)(state)
        fault, needed = (tiles.across_chains(jnp.max(a)) for a in (state.fault, state.needed))
        capacity = next(iter(state.processes.values())).capacity

        def stop() -> Array:
            # The state depends on the callback, so no draw can be read after it fails.
            shape = jax.ShapeDtypeStruct((), jnp.int32)
            return jax.pure_callback(functools.partial(raise_fault, capacity), shape, fault, needed)

        return state._replace(fault=state.fault + lax.cond(fault != FINE, stop, lambda: fault))

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        joint = Joint(self.model, model_args, model_kwargs or {})

        def postprocess(z: dict[str, Any]) -> dict[str, Array]:
            sites = joint.run(self._free(z), z[DRAWN]).sites
            return {
                name: site["value"]
                for name, site in sites.items()
                if site["type"] == "deterministic"
                or (site["type"] == "sample" and not site["is_observed"])
            }

        return postprocess

    def step(self, joint: Joint, state: DPSliceState, backend: Backend = ARRAYS) -> DPSliceState:
        """One iteration of one chain. After an overflow, only its fault has changed."""
        key, for_nuts, for_sweeps, for_checks = jax.random.split(state.rng_key, 4)
        free, chains, nuts = self._free(state.z), dict(state.processes), state.nuts
        run = joint.run(free, state.z[DRAWN])
        given, faults, needs = {}, [], []
        for name, chain in chains.items():
            given[name] = Given(*find_clusters(backend, chain, *run.model(name)[:2])[:2])
        if nuts is not None:
            move = functools.partial(self._move_others, joint)
            nuts, usable = backend.quietly().compile(move, given, nuts._replace(rng_key=for_nuts))
            # Until the first sweep, the atoms are placeholders and may rule the data out.
            started = next(iter(chains.values())).has_atoms
            faults.append(jnp.where(usable | ~started, FINE, NO_DENSITY))
            free = nuts.z

        values = self._values(given)
        drawn = dict(values)
        for i, (name, process) in enumerate(self._processes.items()):
            model = joint.run(free, values).model(name)
            if process.owners is not None:
                terms = joint.effect_terms(name, free, dict(values))
                sums = effects.by_group(terms, process.owners, process.size)
                model = model._replace(family=model.family.replace(by_group=sums))
                positions = tiles.take(values[name][1], values[name][0])
                stray = effects.strays(
                    jax.random.fold_in(for_checks, i), terms, process.owners, positions
                )
                faults.append(jnp.where(stray, COUPLED, FINE))
            moves = has_marginal(model.family) if self._split_merge is None else self._split_merge
            # The collapsed sweep holds the other sites still, and so gains less than it costs.
            kernel = choose_kernel("slice", moves, model, sweeps=False)
            own = backend if process.owners is None else backend.quietly()
            stream = streams.from_key(for_sweeps).fold(i)
            chains[name], info, draw, _ = kernel(own, stream, chains[name], model)
            # Other atoms are recorded as NUTS saw them, so that all sites are one joint draw.
            if has_marginal(model.family):
                drawn[name] = draw.labels, flatten(draw.atoms)
            values[name] = chains[name].labels, flatten(chains[name].atoms)
            broken = jnp.where(jnp.isfinite(info.log_likelihood), FINE, NOT_FINITE)
            faults.append(jnp.where(info.overflow, OVERFLOW, broken))
            needs.append(info.num_components)

        fault = jnp.max(jnp.stack(faults)).astype(jnp.int32)
        diverging = state.diverging if nuts is None else nuts.diverging
        moved = state._replace(
            z=_z(free, drawn), processes=chains, nuts=nuts, diverging=diverging, rng_key=key
        )
        kept = jax.tree.map(lambda a, b: lax.select(fault == FINE, a, b), moved, state)
        return kept._replace(fault=fault, needed=jnp.max(jnp.stack(needs)))

    def _start(
        self, joint: Joint, fingerprint: Fingerprint, num_warmup: int, key: Array, given_free: Any
    ) -> DPSliceState:
        key, for_sites, for_labels = jax.random.split(key, 3)
        run, _ = joint.start(for_sites, self._strategy)
        free = find_start(joint, for_sites, self._strategy, list(self._processes))
        free |= given_free or {}
        chains, given = {}, {}
        for name, process in self._processes.items():
            model, slots = run.model(name), max(self.capacity, int(process.starts.max()) + 1)
            labels = jnp.asarray(process.starts)[jax.random.bits(for_labels) % len(process.starts)]
            chains[name] = jax.tree.map(
                jnp.asarray, initial_state(labels, model, slots, num_warmup)
            )
            find = functools.partial(find_clusters, ARRAYS, family=model.family)
            shapes = jax.eval_shape(find, chains[name], model.rows)[:2]
            given[name] = Given(*jax.tree.map(jnp.zeros_like, shapes))
        nuts = None
        if free:
            options = dict(self._options)
            if isinstance(options.setdefault("dense_mass", False), bool):
                options["dense_mass"] = [tuple(sorted(free))] if options["dense_mass"] else []
            begin, self._nuts_step = hmc(potential_fn_gen=self._potential, algo="NUTS")
            # Each step works the energy and its gradient out afresh, so zeros will do here.
            point = ParamInfo(free, jnp.zeros(()), jax.tree.map(jnp.zeros_like, free))
            nuts = begin(
                point,
                num_warmup,
                trajectory_length=None,
                model_args=(joint, given),
                rng_key=key,
                **options,
            )
        zero = jnp.int32(FINE)
        return DPSliceState(
            _z(free, self._values(given)),
            chains,
            nuts,
            jnp.array(False),
            zero,
            zero,
            key,
            fingerprint,
        )

    def _move_others(
        self, joint: Joint, backend: Backend, given: dict[str, Given], nuts: Any
    ) -> tuple[Any, Array]:
        """One step of NUTS, and whether it began where it can move."""
        energy, gradient = jax.value_and_grad(self._potential(joint, given))(nuts.z)
        nuts = nuts._replace(potential_energy=energy, z_grad=gradient)
        return self._nuts_step(nuts, (joint, given)), all_finite((energy, gradient))

    def _potential(self, joint: Joint, given: dict[str, Given]) -> Callable[[Free], Array]:
        def potential(free: Free) -> Array:
            run = joint.run(free, self._values(given))
            total = sum(map(jnp.sum, run.terms().values()), jnp.zeros(()))
            for name, process in self._processes.items():
                total += run.process_term(name, given[name], process.moving_data)
            return -total

        return potential

    def _values(self, given: dict[str, Given]) -> Values:
        return {name: given[name].values(process.size) for name, process in self._processes.items()}

    def _free(self, z: dict[str, Any]) -> Free:
        ours = {DRAWN, *(f"{name}_num_clusters" for name in self._processes)}
        return {name: value for name, value in z.items() if name not in ours}

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("_prepared", "begin", "_nuts_step", "_sample_fn")
        return vars(self) | dict.fromkeys(compiled)


def raise_fault(capacity: int, fault: Any, needed: Any) -> Any:
    raise RuntimeError(
        {
            OVERFLOW: f"An iteration needed about {int(needed):,} components, past the capacity "
            f"of {capacity}, and NumPyro's MCMC cannot grow its arrays. Use GrowingMCMC in its "
            f"place, or pass DPSlice(model, capacity={2 * max(int(needed), capacity)}).",
            COUPLED: "A term of the model came to depend on the effects of several groups, so they "
            "cannot be updated side by side. Let each term use one group's effect.",
            NOT_FINITE: "A Dirichlet process's log-likelihood is not finite. Check that its data "
            "lies in the likelihood's support, and pass an init_strategy with sensible values.",
            NO_DENSITY: "The model's density or its gradient is zero or NaN where the chain is, so "
            "NUTS cannot move. Check that the data lies in each site's support, and pass an "
            "init_strategy or init_params with sensible values.",
        }[int(fault)]
    )


def _z(free: Free, drawn: Values) -> dict[str, Any]:
    numbers = {name: jnp.max(labels) + 1 for name, (labels, _) in drawn.items()}

    def padded(name: str, labels: Array, atoms: Array) -> tuple[Array, Array]:
        live = tiles.slots_from(0, len(atoms)) < numbers[name]
        return labels, jnp.where(live[:, None], atoms, jnp.nan)

    clusters = {f"{name}_num_clusters": number for name, number in numbers.items()}
    return free | clusters | {DRAWN: {name: padded(name, *both) for name, both in drawn.items()}}
