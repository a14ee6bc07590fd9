"""Counting how often a call would make the host wait for an accelerator.

XLA's GPU runtime waits at each test of a `while` and at each `cond`. A `scan` has a known length,
and costs none. The traced call is run again with a counter threaded through its control flow.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}


def host_waits(function, *arguments):
    """The result of a jittable function, and its waits. They are counted before XLA optimises."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    found, waits = jax.jit(lambda x: _run(closed, x, jnp.int32(0)))(jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), found), int(waits)


def _run(closed, inputs, waits):
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables):
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        found, waits = _one(equation, read(equation.invars), waits)
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars), waits


def _one(equation, inputs, waits):
    primitive, p = equation.primitive, equation.params
    if primitive.name == "while":
        return _while(p, inputs, waits)
    if primitive.name == "scan":
        return _scan(p, inputs, waits)
    if primitive.name == "cond":
        ways = [lambda way=way: _run(way, inputs[1:], waits + 1) for way in p["branches"]]
        return lax.switch(inputs[0], ways)
    if primitive.name in CALLS:
        return _run(next(p[k] for k in ("jaxpr", "call_jaxpr", "call") if k in p), inputs, waits)
    if primitive.name == "dpslice_kernel" or any(map(_branches, jaxprs_in_params(p))):
        raise NotImplementedError(f"The waits inside {primitive.name} cannot be counted.")
    found = primitive.bind(*inputs, **primitive.get_bind_params(p))
    return found if primitive.multiple_results else [found], waits


def _while(p, inputs, waits):
    a, b = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]

    def going(carry):
        return _run(p["cond_jaxpr"], [*inputs[:a], *carry[0]], carry[1])[0][0]

    def body(carry):
        new, waits = _run(p["body_jaxpr"], [*inputs[a:b], *carry[0]], carry[1])
        if (go := going(carry)).ndim:  # under vmap, the chains that have finished stand still
            masks = [lax.broadcast_in_dim(go, jnp.shape(x), range(go.ndim)) for x in new]
            new = list(map(lax.select, masks, new, carry[0]))
        return new, waits + 1

    return lax.while_loop(lambda c: jnp.any(going(c)), body, (inputs[b:], waits + 1))


def _scan(p, inputs, waits):
    if "ft_in" in p:  # JAX 0.12
        fixed, start, xs = map(list, p["ft_in"].update(inputs).unpack())
    else:
        a, b = p["num_consts"], p["num_consts"] + p["num_carry"]
        fixed, start, xs = inputs[:a], inputs[a:b], inputs[b:]

    def step(carry, x):
        found, waits = _run(p["jaxpr"], [*fixed, *carry[0], *x], carry[1])
        return (found[: len(start)], waits), found[len(start) :]

    (end, waits), ys = lax.scan(step, (start, waits), xs, p["length"], p["reverse"])
    return [*end, *ys], waits


def _branches(jaxpr):
    return any(
        e.primitive.name in ("while", "cond") or any(map(_branches, jaxprs_in_params(e.params)))
        for e in jaxpr.eqns
    )
