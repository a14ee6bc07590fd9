"""From the draws of one process in a NumPyro model to a `dp.Posterior`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax._backend import settings
from dpslice_jax._core.parameters import Parameters, checked
from dpslice_jax._core.types import float_type
from dpslice_jax.api.posterior import Posterior
from dpslice_jax.data.tables import Table, some
from dpslice_jax.data.units import Units
from dpslice_jax.families.custom import Custom
from dpslice_jax.families.maths.base import needs_gradients
from dpslice_jax.inference.draws import Draws
from dpslice_jax.interop.numpyro.distributions import given_partition
from dpslice_jax.interop.numpyro.fits import Finished, partition_of
from dpslice_jax.interop.numpyro.in_model import InModel
from dpslice_jax.interop.numpyro.joint import Run
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.processes.finite_mixture import SIZE
from dpslice_jax.samplers.state import label_type
from dpslice_jax.streams import Stream

# The default bandwidth, as a share of the typical posterior spread of a group's effect.
BANDWIDTH = 0.5


@settings.on_the_host()
def from_numpyro(mcmc: Any, name: str, *, bandwidth: float | None = None) -> Posterior:
    """One `dp_mixture` or `dp_effects` of a finished run, with its partition, densities and plots.

    Each draw keeps its own values of the model's other sites. Where the rows are computed from
    those, as residuals are, the posterior's data is their mean.

    For `dp_effects` a row is a group, and its data is its mean effect. The effects' law is
    discrete, so densities and quantiles smooth it with a Normal kernel.

    Args:
        mcmc: An `MCMC` or a `GrowingMCMC` that has run `DPSlice`.
        name: The name that the model gives the process.
        bandwidth: That kernel's standard deviation: a number, or one for each value of an effect.
            Default: half the posterior standard deviation of a typical group's effect.

    Returns:
        A `dp.Posterior`.

    Example:
        >>> from_numpyro(mcmc, "y").density([-3.0, 0.0, 3.0]).shape  # of the run under DPSlice
        (3,)
    """
    fit = Finished.of(mcmc)
    if name not in fit.processes:
        raise ValueError(
            f"The model has no process {name!r}. Give one of {some([*fit.processes])}."
        )
    is_mixture, model = fit.first(lambda run: (run.is_mixture(name), run.model(name)))
    if is_mixture and bandwidth is not None:
        raise ValueError(f"{name!r} is a mixture, which has a density. Leave bandwidth out.")
    found = fit.each(lambda run, sites, stream: _of_draw(run, name, stream))
    process, of_process = _settled(model.process, found["process"])
    table = _table(fit, name, found["rows"]) if is_mixture else _effects(fit, name, found["rows"])
    atoms = found["atoms"]
    if needs_gradients(model.family):
        sites, family = _in_model(fit, name, model.family)
        if not is_mixture:
            family = _smoothed(family, found["rows"], bandwidth)
        beside = np.broadcast_to(sites[:, :, None], (*atoms.position.shape[:3], sites.shape[2]))
        atoms = atoms._replace(position=np.concatenate([atoms.position, beside], 3))
        learned = {"sites": sites}
    else:
        family, learned = _settled(model.family, found["family"])

    counts, labels = found["counts"].swapaxes(0, 1), fit.latent[f"{name}_labels"]
    numbers, alpha = np.count_nonzero(found["counts"], axis=2).astype(np.int32), found["alpha"]
    draws = Draws(
        *(numbers, numbers, alpha, found["log_likelihood"].astype(float), learned),
        kept=np.arange(fit.shape[1]),
        labels=labels.astype(label_type(counts.shape[2])),
        counts=counts[counts > 0],
        atoms=jax.tree.map(lambda a: a.swapaxes(0, 1)[counts > 0], atoms),
        process_parameters={k: v for k, v in of_process.items() if k != "alpha"} | found["size"],
        process=process,
        method="numpyro",
        num_iterations=int(np.max(mcmc.last_state.i)),
    )
    process.review(draws.watched, draws.n)
    support = fit.first(lambda run: run.sites[name]["fn"].scale) if is_mixture else None
    return Posterior(Fit(draws, family, Units.plain(len(table.names)), table, support=support))


def _of_draw(run: Run, name: str, stream: Stream) -> dict[str, Any]:
    family, process, (labels, flat) = run.family(name), run.model(name).process, run.values(name)
    counts, number = partition_of(run, name)
    atoms = run.sites[f"{name}_atoms"]["fn"].unflatten(flat)
    size = getattr(given_partition(stream, process, counts, number), SIZE, None)
    if run.is_mixture(name):
        site = run.sites[name]
        terms, rows = site["fn"].own_terms(), site["value"] if run.is_computed(name) else None
    else:
        terms = jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, run.observed_terms().values())])
        rows = jax.vmap(lambda atom: ravel_pytree(family.parameters(atom))[0])(atoms)[labels]
    return {
        "counts": counts,
        "atoms": atoms,
        "rows": rows,
        "log_likelihood": jnp.sum(terms),
        "alpha": process.alpha,
        "size": {} if size is None else {SIZE: size},
        "process": process.named(),
        "family": {} if needs_gradients(family) else family.named(),
    }


def _settled(given: Parameters, traces: dict[str, Any]) -> tuple[Any, dict[str, np.ndarray]]:
    """With each parameter at its first draw, and the traces of those that vary."""
    traces = {name: trace for name, trace in traces.items() if trace is not None}
    first = given.replace(**{name: np.asarray(trace[0, 0]) for name, trace in traces.items()})
    return first, {k: a for k, a in traces.items() if (a != a[0, 0]).any()}


def _table(fit: Finished, name: str, rows: np.ndarray | None) -> Table:
    table = fit.first(lambda run: run.sites[name]["fn"].table)
    if rows is None:
        return table
    return table._replace(values=rows.mean(axis=(0, 1), dtype=float).reshape(table.values.shape))


def _effects(fit: Finished, name: str, rows: np.ndarray) -> Table:
    shapes = fit.first(lambda run: run.family(name)._shapes())
    names = []
    for path, leaf in jax.tree.leaves_with_path(shapes):
        key = jax.tree_util.keystr(path, simple=True, separator="_") or name
        names += [key + str(list(index)) * bool(index) for index in np.ndindex(leaf.shape)]
    return Table(rows.mean(axis=(0, 1), dtype=float), tuple(names))


def _in_model(fit: Finished, name: str, like: Any) -> tuple[np.ndarray, InModel]:
    """The sites of each draw, flattened, and the family that reads them."""
    ours = {f"{own}_{part}" for own in fit.processes for part in ("labels", "atoms")}
    first = jax.tree.map(lambda a: a[0, 0], fit.latent)
    others = {k: a for k, a in sorted(fit.latent.items()) if k not in ours}
    unravel = ravel_pytree({k: first[k] for k in others})[1]
    flat = [a.reshape(*fit.shape, -1) for a in others.values()]
    sites = np.concatenate([np.zeros((*fit.shape, 0), float_type()), *flat], axis=2)

    def family_at(sites: Array) -> Custom:
        return fit.joint.at(first | unravel(sites)).family(name)

    def at_its_sites(field: str) -> Callable[..., Any] | None:
        def function(parameters: Any, *rest: Any) -> Any:
            return getattr(family_at(parameters[0]), field)(parameters[1], *rest)

        return getattr(like, field) and function

    functions = {field: at_its_sites(field) for field in ("likelihood", "log_pdf")}
    fields = dict.fromkeys(Custom.__dataclass_fields__) | {
        "given": like.given,
        "given_as": like.given_as,
    }
    return sites, InModel.unchecked(**fields | functions, sites=sites[0, 0], family_at=family_at)


def _smoothed(family: InModel, rows: np.ndarray, bandwidth: Any) -> InModel:
    if bandwidth is None:
        bandwidth = BANDWIDTH * np.median(rows.std(axis=(0, 1), dtype=float), axis=0)
    width = checked("bandwidth", bandwidth, positive=True, max_ndim=1)
    if np.size(width) not in (1, rows.shape[3]):
        raise ValueError(f"bandwidth has {np.size(width)} values. Give 1, or {rows.shape[3]}.")

    def kernel(parameters: Any) -> Any:
        centre = ravel_pytree(parameters[1])[0]
        return dist.Normal(centre.squeeze(), np.asarray(width, centre.dtype).squeeze())

    return family.replace(likelihood=kernel)
