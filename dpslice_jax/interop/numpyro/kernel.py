"""`DPSlice`: NUTS on a model's other sites, and then a slice sweep of each Dirichlet process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from dpslice_jax._backend import Backend, anywhere, settings
from dpslice_jax._core.arguments import count
from dpslice_jax._core.parameters import is_traced
from dpslice_jax.interop.numpyro import nuts
from dpslice_jax.interop.numpyro.faults import stop_on_fault
from dpslice_jax.interop.numpyro.joint import Joint
from dpslice_jax.interop.numpyro.starting import Fingerprint, Watch
from dpslice_jax.interop.numpyro.survey import Found, survey
from dpslice_jax.interop.numpyro.transition import (
    DRAWN,
    NUTS_FIELDS,
    DPSliceState,
    Transition,
    free_of,
)


class DPSlice(MCMCKernel):
    """A NumPyro kernel for models with `dp_mixture` or `dp_effects`.

    Each iteration runs NUTS on the other latent sites and on the atoms of random effects, with
    conjugate atoms integrated out, and then one slice sweep of each process. Under NumPyro's
    `MCMC`, an iteration that needs more than `capacity` components raises an error. `GrowingMCMC`
    makes room and goes on.

    Args:
        model: The NumPyro model.
        capacity: How many components each process has slots for.
        split_merge: Whether each sweep also makes the moves that help it mix. Default: yes.
        init_strategy: Where the other sites start, as for `NUTS`.
        **options: `step_size`, `adapt_step_size`, `adapt_mass_matrix`, `dense_mass`,
            `inverse_mass_matrix`, `regularize_mass_matrix`, `target_accept_prob` or
            `max_tree_depth`, as for `NUTS`. With `dp_effects`, the target is 0.95 by default.

    Example:
        The examples of the other NumPyro functions use this run.

        >>> import jax, numpyro
        >>> import dpslice_jax as dp
        >>> from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_mixture
        >>> def model(y):
        ...     sigma = numpyro.sample("sigma", numpyro.distributions.HalfNormal(2.0))
        ...     dp_mixture("y", dp.families.KnownVarianceNormal(sigma**2, 0.0, 9.0), obs=y)
        >>> y = dp.datasets.three_clusters(0, 90).data
        >>> mcmc = GrowingMCMC(DPSlice(model), num_warmup=200, num_samples=300, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), y)
        >>> mcmc.get_samples()["y_labels"].shape
        (300, 90)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        capacity: int = 128,
        split_merge: bool | None = None,
        init_strategy: Callable[..., Any] = init_to_uniform,
        **options: Any,
    ) -> None:
        if unknown := sorted(set(options) - set(nuts.OPTIONS.split())):
            raise TypeError(
                f"DPSlice has no option {unknown[0]!r}. Of NUTS's, it takes: {nuts.OPTIONS}."
            )
        self.model, self.capacity = model, count("capacity", capacity)
        self._split_merge, self.init_strategy, self._options = split_merge, init_strategy, options
        # The model with the arguments of each run, for `from_numpyro`.
        self.surveyed: dict[Fingerprint, tuple[Joint, dict[str, Found]]] = {}
        self._watch = Watch()
        self._prepared: Any = None  # what the next three are for
        self.fingerprint: Any = None
        self.transition: Any = None
        self.begin: Any = None

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging", *NUTS_FIELDS)

    def get_diagnostics_str(self, state: DPSliceState) -> str:
        return ", ".join(f"{state.z[f'{name}_num_clusters']} clusters" for name in state.processes)

    @settings.standard()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> DPSliceState:
        self.prepare(Joint(self.model, model_args, model_kwargs or {}), num_warmup)
        is_single = key_words(rng_key).ndim == 1
        return (self.begin if is_single else jax.vmap(self.begin))(rng_key, init_params)

    def prepare(self, joint: Joint, num_warmup: int) -> None:
        """Survey the model and make `begin`, unless nothing has changed since the last time."""
        if is_traced((joint.args, joint.kwargs)):
            raise TypeError("DPSlice checks the model on its data first. Call run outside jit.")
        with jax.core.eval_context():  # which steps out of the vmap or pmap over chains
            wanted = Fingerprint.of(joint, self.init_strategy), num_warmup, self.capacity
            self._watch.watched = wanted, repr(settings.blank())
            if self._watch.watched == self._prepared:
                return
            processes = survey(joint, self.init_strategy)
        self.transition = Transition(processes, self._split_merge, self._options)
        start = functools.partial(
            self.transition.start, joint, self._watch, *wanted, self.init_strategy
        )
        self.begin, self._prepared = jax.jit(start), self._watch.watched
        self.surveyed[wanted[0]], self.fingerprint = (joint, processes), wanted[0]
        # A warm-up and the run after it are compiled apart, but then traced only once.
        self._traced = jax.jit(functools.partial(self.transition.step, joint), static_argnums=0)

    @settings.standard()
    def sample(self, state: DPSliceState, model_args: Any, model_kwargs: Any) -> DPSliceState:
        state = self.marked(state)
        leaves, structure = jax.tree.flatten((tuple(model_args), model_kwargs or {}))
        traced = {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf)}
        known = self.surveyed[self.fingerprint][0]
        step = self.transition.step
        traced_step = self._traced
        same = jax.tree.leaves((tuple(known.args), known.kwargs))
        is_known = [*map(id, leaves)] == [*map(id, same)]

        def one(backend: Backend, state: DPSliceState, traced: dict[int, Any]) -> DPSliceState:
            if is_known:
                return traced_step(backend, state)
            every = (dict(enumerate(leaves)) | traced).values()
            return step(Joint(self.model, *jax.tree.unflatten(structure, every)), backend, state)

        def chain(state: DPSliceState) -> DPSliceState:
            return anywhere(one, state, False, state, traced)

        plain = state._replace(rng_key=key_words(state.rng_key))
        moved = (jax.vmap(chain) if state.fault.ndim else chain)(plain)
        fault = stop_on_fault(state.capacity, moved.fault, moved.needed)
        return moved._replace(fault=fault, rng_key=state.rng_key)

    def marked(self, state: DPSliceState) -> DPSliceState:
        """With the fingerprint of the model as it is now, which a warm state may lack."""
        self.transition.check_sizes(state.z)
        return state._replace(fingerprint=0 * state.fingerprint + self.fingerprint.words)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        joint = Joint(self.model, model_args, model_kwargs or {})

        @jax.jit  # or `MCMC` would compile each of its operations apart
        def postprocess(z: dict[str, Any]) -> dict[str, Array]:
            self.transition.check_sizes(z)
            sites = joint.run(free_of(z), z[DRAWN]).sites
            return {
                name: site["value"]
                for name, site in sites.items()
                if site["type"] == "deterministic"
                or (site["type"] == "sample" and not site["is_observed"])
            }

        return postprocess

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_prepared", "transition", "begin", "_traced"))


def key_words(key: Any) -> Array:
    """Of a key of either style, or of a batch of keys."""
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
