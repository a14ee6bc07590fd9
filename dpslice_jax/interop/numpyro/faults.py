"""What can stop a chain, and saying so from inside a compiled loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend.portable import unless_exported
from dpslice_jax._core import tiles

FINE, OVERFLOW, COUPLED, NOT_FINITE, NO_DENSITY = range(5)


def stop_on_fault(capacity: int, fault: Array, needed: Array) -> Array:
    """The fault, which depends on the error, so that no draw can be read after it."""
    worst, most = (tiles.across_chains(jnp.max(a)) for a in (fault, needed))

    def check(worst: Array, most: Array) -> Array:
        shape, stop = jax.ShapeDtypeStruct((), jnp.int32), functools.partial(raise_fault, capacity)
        return lax.cond(
            worst != FINE, lambda: jax.pure_callback(stop, shape, worst, most), lambda: worst
        )

    return jnp.minimum(fault, unless_exported(check, worst, most))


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
