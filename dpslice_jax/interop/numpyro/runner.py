"""`GrowingMCMC`: NumPyro's `MCMC`, with slots made for as many components as a chain needs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import print_summary
from numpyro.infer import MCMC

from dpslice_jax._backend import programs, settings
from dpslice_jax.inference.driver import drive, progress_bar
from dpslice_jax.interop.numpyro.chains import Chains, Recording
from dpslice_jax.interop.numpyro.joint import Joint
from dpslice_jax.interop.numpyro.kernel import DPSlice, key_words
from dpslice_jax.interop.numpyro.transition import NUTS_FIELDS, DPSliceState


class GrowingMCMC(MCMC):
    """As NumPyro's `MCMC`, for a `DPSlice` kernel, with no limit on the components.

    When an iteration overflows, it doubles the capacity and repeats that iteration from the same
    state: the same key, and the same NUTS adaptation. So the capacity never changes the draws. Its
    methods and properties are those of `MCMC`.

    Args:
        sampler: A `DPSlice`.
        num_warmup: Iterations that tune NUTS, and are discarded.
        num_samples: Iterations after those.
        num_chains: They share a CPU's cores, or run side by side on an accelerator.
        thinning: Keep one draw in so many.
        progress_bar: Whether to show one.
        postprocess_fn: As for `MCMC`.
        chain_method: It is accepted, and changes nothing.
        progress_rate: The same.
        jit_model_args: The same.

    Example:
        >>> mcmc.get_samples(group_by_chain=True)["sigma"].shape  # of the run under DPSlice
        (1, 300)
    """

    def __init__(
        self,
        sampler: DPSlice,
        *,
        num_warmup: int,
        num_samples: int,
        num_chains: int = 1,
        thinning: int = 1,
        progress_bar: bool = True,
        postprocess_fn: Callable[..., Any] | None = None,
        chain_method: str = "sequential",
        progress_rate: int | None = None,
        jit_model_args: bool = False,
    ) -> None:
        if not isinstance(sampler, DPSlice):
            raise TypeError("GrowingMCMC runs a DPSlice kernel. Pass DPSlice(model).")
        if chain_method not in ("sequential", "parallel", "vectorized"):
            raise ValueError(
                f"GrowingMCMC cannot use chain_method={chain_method!r}. Leave it out, or use MCMC."
            )
        super().__init__(
            sampler,
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            postprocess_fn=postprocess_fn,
            chain_method="sequential",
            progress_bar=progress_bar,
        )
        self._call: Any = None, None, None  # what the call is for, the call, and its programs
        self._records: Any = None  # the fields of the last run, each (chain, draw, ...)
        self._end: Any = None
        self._warm: Any = None

    @property
    def last_state(self) -> Any:
        return self._end

    @property
    def post_warmup_state(self) -> Any:
        return self._warm

    @post_warmup_state.setter
    def post_warmup_state(self, state: Any) -> None:
        self._warm = state

    def warmup(
        self,
        rng_key: Array,
        *args: Any,
        extra_fields: Any = (),
        collect_warmup: bool = False,
        init_params: Any = None,
        **kwargs: Any,
    ) -> None:
        """As `MCMC.warmup`."""
        self._warm, span = None, (0 if collect_warmup else self.num_warmup, self.num_warmup)
        self._run(
            rng_key, Joint(self.sampler.model, args, kwargs), extra_fields, init_params, *span
        )
        self._warm = self._end

    def run(
        self,
        rng_key: Array,
        *args: Any,
        extra_fields: Any = (),
        init_params: Any = None,
        **kwargs: Any,
    ) -> None:
        """As `MCMC.run`."""
        first = self.num_warmup if self._warm is None else 0
        span = first, first + self.num_samples
        self._run(
            rng_key, Joint(self.sampler.model, args, kwargs), extra_fields, init_params, *span
        )

    def get_samples(self, group_by_chain: bool = False) -> Any:
        return self._fields(group_by_chain)["z"]

    def get_extra_fields(self, group_by_chain: bool = False) -> dict[str, Any]:
        return {k: v for k, v in self._fields(group_by_chain).items() if k != "z"}

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        sites = self.get_samples(group_by_chain=True)
        shown = self._end.z if exclude_deterministic else sites
        print_summary({name: value for name, value in sites.items() if name in shown}, prob=prob)
        print(f"Number of divergences: {self._records['diverging'].sum()}")

    def transfer_states_to_host(self) -> None:
        self._records = jax.device_get(self._records)

    def _fields(self, by_chain: bool) -> dict[str, Any]:
        if self._records is None:
            raise ValueError("There are no draws yet. Call run first.")
        if by_chain:
            return self._records
        return jax.tree.map(
            lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), self._records
        )

    @settings.on_the_host()
    def _run(self, key: Any, joint: Joint, fields: Any, given: Any, first: int, last: int) -> None:
        self._args, self._kwargs = joint.args, joint.kwargs  # which ArviZ reads
        number, is_single = self.num_chains, self.num_chains == 1
        if not is_single and key_words(key).ndim == 1:
            key = jax.random.split(key, number)
        sizes = {np.shape(a)[:1] for a in [key_words(key), *jax.tree.leaves(given)]}
        if not is_single and sizes != {(number,)}:
            raise ValueError("A batch of keys, and init_params, need a leading axis of num_chains.")
        states = self.sampler.init(key, self.num_warmup, given, joint.args, joint.kwargs)
        states = states if self._warm is None else self.sampler.marked(self._warm)
        states = jax.device_get(states._replace(rng_key=key_words(key)))
        states = jax.tree.map(lambda a: a[None], states) if is_single else states

        kept = np.arange(last - 1, first + self.thinning - 2, -self.thinning)[::-1]
        chains = Chains(self._call_for(joint, tuple(fields)), states, kept)
        # The kernel's fingerprint sees any change in the model, but not in `postprocess_fn`.
        compiled = None if self.postprocess_fn else self._call[2]
        with programs.traced_once(compiled), progress_bar(last, self.progress_bar) as bar:
            drive(chains, 0, last, bar)
            records = chains.records()
        end = jax.tree.map(lambda a: a[0], chains.states) if is_single else chains.states
        self._records, end = jax.device_put((records, end))
        self._end = end._replace(rng_key=key)

    def _call_for(self, joint: Joint, extra_fields: tuple[str, ...]) -> Recording:
        purpose = self.sampler.transition, extra_fields  # which is new whenever the model is
        if self._call[0] == purpose:
            return self._call[1]
        postprocess = self.postprocess_fn or self.sampler.postprocess_fn(joint.args, joint.kwargs)
        dropped = {name.removeprefix("~z.") for name in extra_fields if name.startswith("~z.")}
        fields = [
            "diverging",
            *NUTS_FIELDS,
            *(name for name in extra_fields if not name.startswith("~")),
        ]

        def record(state: DPSliceState) -> dict[str, Any]:
            sites = {k: v for k, v in postprocess(state.z).items() if k not in dropped}
            return {name: _field(state, name) for name in fields} | {"z": sites}

        step = functools.partial(self.sampler.transition.step, joint, guarded=False)
        self._call = purpose, Recording(step, record), {}
        return self._call[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_call": (None, None, None)}


def _field(state: DPSliceState, name: str) -> Any:
    found: Any = state
    try:
        for part in name.split("."):
            found = found[part] if isinstance(found, dict) else getattr(found, part)
    except (KeyError, AttributeError):
        raise ValueError(
            f"extra_fields asks for {name!r}, which the state does not have. Give a field of "
            "NUTS's state, such as 'num_steps', or 'z.' and the name of a latent site."
        ) from None
    return found
