"""A run as ArviZ takes it, with a pointwise log-likelihood that has the labels summed out.

Given its own label, a point would predict itself. So each is scored against every cluster, with the
weights that the other points' labels give, and against a new one. Where a new cluster has no closed
form, draws from the base stand for it, as in Neal's (2000) Algorithm 8.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import settings
from dpslice_jax._core import limits, tiles
from dpslice_jax._core.arguments import count
from dpslice_jax.families.maths.base import has_marginal, log_member
from dpslice_jax.inference.draws import evenly
from dpslice_jax.interop.numpyro import effects
from dpslice_jax.interop.numpyro.distributions import Atoms, given_partition
from dpslice_jax.interop.numpyro.fits import Finished, partition_of
from dpslice_jax.interop.numpyro.joint import Run
from dpslice_jax.interop.numpyro.transition import NUTS_FIELDS
from dpslice_jax.posterior.arviz import from_groups
from dpslice_jax.streams import Stream

if TYPE_CHECKING:
    from xarray import DataTree

BASE_DRAWS = 16


@settings.on_the_host()
def to_arviz(mcmc: Any, *, log_likelihood: bool = True, num_draws: int | None = None) -> "DataTree":
    """A finished run as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x).

    It leaves out the labels and all that is indexed by them, which mean nothing from one draw to
    the next. `from_numpyro` summarises those.

    Args:
        mcmc: An `MCMC` or a `GrowingMCMC` that has run `DPSlice`.
        log_likelihood: Whether to add each observation's, with the labels summed out, for `az.loo`.
        num_draws: Use about this many draws, evenly spaced. Default: all.

    Returns:
        An `InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x. Its arrays are (chain, draw,
        ...).

    Example:
        >>> to_arviz(mcmc).log_likelihood["y"].shape  # of the run under DPSlice
        (1, 300, 90)
    """
    fit = Finished.of(mcmc)
    chains, draws = fit.shape
    chosen = evenly(
        draws, draws if num_draws is None else -(-count("num_draws", num_draws) // chains)
    )
    fit, extra = fit.thinned(chosen), jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    hidden, observed = fit.first(lambda run: (_by_label(run, fit.processes), _observed(run)))
    stats = _sample_stats(extra, mcmc.last_state.nuts is not None)
    groups = {
        "posterior": {k: a for k, a in fit.recorded.items() if k not in hidden},
        "sample_stats": {name: trace[:, chosen] for name, trace in stats.items()},
        "observed_data": {k: a for k, a in observed.items() if not isinstance(a, jax.core.Tracer)},
    }
    if log_likelihood:
        size = chains * len(chosen) * sum(map(np.size, observed.values()))
        limits.check_memory(16 * size, f"The log-likelihood has {size:,} values", "Give num_draws.")
        groups["log_likelihood"] = fit.each(
            lambda run, sites, stream: _pointwise(fit, run, sites, stream)
        )
    return from_groups({name: group for name, group in groups.items() if group})


def _by_label(run: Run, processes: dict[str, Any]) -> set[str]:
    found = set()
    for name in processes:
        own = run.sites[name]["fn"].slot_parameters if run.is_mixture(name) else ()
        found |= {f"{name}_{part}" for part in ("labels", "atoms", *own)}
    return found


def _sample_stats(fields: dict[str, Any], has_nuts: bool) -> dict[str, np.ndarray]:
    """Under ArviZ's names."""
    names = {"num_steps": "n_steps", "accept_prob": "acceptance_rate"}
    names["adapt_state.step_size"] = "step_size"
    found = {
        names.get(name, name): trace
        for name, trace in fields.items()
        if isinstance(trace, np.ndarray) and (has_nuts or name not in NUTS_FIELDS)
    }
    if has_nuts:
        found["lp"] = -found["potential_energy"]
        found["tree_depth"] = np.log2(np.maximum(found["n_steps"], 1)).astype(int) + 1
    return found


def _observed(run: Run) -> dict[str, Any]:
    sites = {k: s for k, s in run.sites.items() if s["type"] == "sample" and s["is_observed"]}
    return {name: site["value"] for name, site in sites.items() if jnp.size(site["value"])}


def _pointwise(
    fit: Finished, run: Run, sites: dict[str, Array], stream: Stream
) -> dict[str, Array]:
    found = run.observed_terms()
    for i, name in enumerate(fit.processes):
        for_weights, for_atoms = stream.fold(i).split(2)
        law = run.sites[f"{name}_atoms"]["fn"]
        fresh = Atoms(law.family, law.example, BASE_DRAWS).draw_from(for_atoms)
        # An empty slot has no weight, but its NaN would spread.
        atoms = jnp.concatenate([jnp.nan_to_num(run.values(name)[1]), fresh])
        if run.is_mixture(name):
            found[name] = _of_rows(run, name, law.unflatten(atoms), for_weights)
        else:
            found = _of_effects(fit, name, run, sites, atoms, for_weights, found)
    return found


def _log_weights(run: Run, name: str, stream: Stream, is_closed: bool) -> Array:
    """For each point given the others' labels, (clusters + BASE_DRAWS, n).

    Unless a new cluster has a closed form, the atom of a point that is alone is one of the draws.
    """
    labels, (counts, number) = run.values(name)[0], partition_of(run, name)
    process = given_partition(stream, run.model(name).process, counts, number)
    own = tiles.slots_from(0, len(counts))[:, None] == labels[None]
    others, alone = (counts[:, None] - own).astype(float), counts[labels] == 1
    rest = (number - alone).astype(float)
    opening = jnp.where(rest > 0, process.open_weight(rest), 1) / BASE_DRAWS
    stands_in = alone & (not is_closed)
    old = jnp.where(
        others > 0, process.join_weight(others), (own & stands_in[None]) * opening[None]
    )
    new = jnp.tile(opening, (BASE_DRAWS, 1)).at[0].multiply(~stands_in)
    weights = jnp.concatenate([old, new])
    return jnp.log(weights / jnp.sum(weights, axis=0, keepdims=True))


def _of_rows(run: Run, name: str, atoms: Any, stream: Stream) -> Array:
    family, data = run.model(name).family, run.data(name)
    fits = jax.vmap(lambda atom: log_member(family, atom, data))(atoms)
    if has_marginal(family):
        fits = fits.at[-BASE_DRAWS:].set(family.log_join(family.empty_statistics(data), data)[None])
    return _log_sum(_log_weights(run, name, stream, has_marginal(family)) + fits)


def _of_effects(
    fit: Finished,
    name: str,
    run: Run,
    sites: dict[str, Array],
    atoms: Array,
    stream: Stream,
    found: dict[str, Array],
) -> dict[str, Array]:
    """An observation is predicted from the rest of its group, whose label is summed out."""
    labels, owners = run.values(name)[0], fit.processes[name].owners_by_site or {}

    def under(atom: Array) -> tuple[Array, dict[str, Array]]:
        alike = fit.joint.at(sites | {f"{name}_labels": 0 * labels, f"{name}_atoms": atom[None]})
        terms = alike.terms()
        every = np.concatenate([owners[site][: len(own)] for site, own in terms.items()])
        return effects.group_sums(every, len(labels))(alike.flat_terms()), alike.observed_terms()

    groups, each = lax.map(under, atoms)
    groups += _log_weights(run, name, stream, False)
    for site, terms in each.items():
        owner, terms = owners[site][: terms[0].size], terms.reshape(len(atoms), -1)
        summed = _log_sum(groups)[owner] - _log_sum(groups[:, owner] - terms)
        old = found[site]
        found[site] = jnp.where(owner == effects.NOBODY, old.ravel(), summed).reshape(old.shape)
    return found


def _log_sum(logs: Array) -> Array:
    return jax.nn.logsumexp(jnp.where(jnp.isnan(logs), -jnp.inf, logs), axis=0)
