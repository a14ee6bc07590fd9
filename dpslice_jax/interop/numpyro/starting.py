"""Where a chain over a model starts, and telling when the model or its data has changed."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._core import tiles
from dpslice_jax.families.maths.base import has_marginal
from dpslice_jax.interop.numpyro.joint import Free, Joint
from dpslice_jax.interop.numpyro.sites import ROLE

# As many as NUTS tries.
ATTEMPTS = 100


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Of all that a model computes. As part of a state, it makes JAX trace a changed model anew."""

    digest: str

    @classmethod
    def of(cls, joint: Joint, strategy: Callable[..., Any]) -> "Fingerprint":
        def everything() -> Any:
            run, _ = joint.start(jax.random.key(0), strategy)
            ours = [s["fn"] for s in run.sites.values() if ROLE in s.get("infer", {})]
            rows = [law.own_terms() for law in ours if hasattr(law, "own_terms")]
            return run.terms(), jax.tree.leaves(ours), rows

        traced = jax.make_jaxpr(everything)()
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
        for leaf in jax.tree.leaves((traced.consts, joint.args, joint.kwargs)):
            if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                leaf = jax.random.key_data(leaf)
            if hasattr(leaf, "__array__"):
                digest.update(np.asarray(leaf).tobytes())
        return cls(digest.hexdigest())


def find_start(joint: Joint, key: Array, strategy: Callable[..., Any], names: list[str]) -> Free:
    """The first of the strategy's draws where the model has a density and a gradient.

    If none has, it is the last, and the chain's first iterations report that.
    """

    def attempt(carry: tuple[Array, Array, Free]) -> tuple[Array, Array, Free]:
        run, free = joint.start(jax.random.fold_in(key, carry[0]), strategy)
        values = {name: run.values(name) for name in names}
        found: list[Any] = [
            jax.value_and_grad(lambda at: jnp.sum(joint.run(at, values).flat_terms()))(free)
        ]
        for name in names:
            rows, family, process = run.model(name)
            ones, few = (
                jnp.ones(tiles.TILE, jnp.int32),
                jnp.int32(min(2, process.most_clusters or 2)),
            )
            found.append(process.log_prior(ones, few, few))
            if has_marginal(family):
                everyone = jnp.arange(rows.padded) < rows.n
                found.append(family.log_marginal(family.statistics(rows.data, everyone)))
        return carry[0] + 1, all_finite(found), free

    shapes = jax.eval_shape(lambda: joint.start(key, strategy)[1])
    if not shapes:
        return {}
    start = jnp.int32(0), jnp.array(False), jax.tree.map(jnp.zeros_like, shapes)
    return lax.while_loop(lambda c: (c[0] < ATTEMPTS) & ~c[1], attempt, start)[2]


def all_finite(tree: Any) -> Array:
    return jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))
