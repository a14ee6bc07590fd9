"""The user's model as a log density, given the values of its Dirichlet processes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Unit, biject_to
from numpyro.primitives import Messenger

from dpslice_jax._backend import Backend, gathers
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import Position, has_marginal, needs_gradients
from dpslice_jax.families.maths.latent import with_weights
from dpslice_jax.interop.numpyro.distributions import flatten, pointwise
from dpslice_jax.interop.numpyro.effects import Terms
from dpslice_jax.interop.numpyro.sites import ROLE
from dpslice_jax.samplers import evidence, latent
from dpslice_jax.samplers.clusters import find_clusters
from dpslice_jax.samplers.iteration import Start
from dpslice_jax.samplers.state import Clusters, Model, State
from dpslice_jax.streams import Stream, float_type

JACOBIAN = "dp_slice log_jacobian"  # in the `infer` of a site that only carries one

Free = dict[str, Array]  # the other latent sites, unconstrained
Values = dict[str, tuple[Array, Array]]  # each process's labels and flattened atoms


class Given(NamedTuple):
    """What NUTS holds fixed of one process."""

    clusters: Clusters
    atoms: Atom
    completed: Data = None  # the rows with their latent values drawn, if they have any

    @classmethod
    def of(cls, backend: Backend, stream: Stream, chain: State, model: Model) -> "Given":
        rows, family, _ = Start.of(backend, chain, model).model
        has_latent = family.has_latent_missing(rows.data)
        if has_latent:
            rows = latent.completed(backend, stream, family.using(backend.algebra), rows, chain)
        found = find_clusters(backend, chain, rows, family)[:2]
        return cls(*found, rows.data if has_latent else None)

    def data(self, rows: Rows, is_computed: bool) -> Data:
        """With its latent values. Rows that are computed have none but their weights."""
        if self.completed is None:
            return rows.data
        return with_weights(rows.data, self.completed) if is_computed else self.completed

    def values(self, n: int) -> tuple[Array, Array]:
        return self.clusters.labels[:n], flatten(self.atoms)


def values_of(given: dict[str, Given], processes: dict[str, Any]) -> Values:
    return {name: given[name].values(process.size) for name, process in processes.items()}


@dataclasses.dataclass(frozen=True)
class Run:
    """One execution of the model."""

    sites: dict[str, Any]
    log_jacobians: dict[str, Array]

    def model(self, name: str) -> Model:
        """One process, as the kernels take it."""
        process = self.sites[f"{name}_labels"]["fn"].process
        return Model(Rows.of(self.data(name)), self.family(name), process)

    def family(self, name: str) -> Any:
        return self.sites[f"{name}_atoms"]["fn"].family

    def values(self, name: str) -> tuple[Array, Array]:
        return self.sites[f"{name}_labels"]["value"], self.sites[f"{name}_atoms"]["value"]

    def data(self, name: str) -> Data:
        if self.is_mixture(name):
            return jax.tree.map(jnp.asarray, self.sites[name]["fn"].data)
        return jnp.arange(self.size(name), dtype=float_type())[None]

    def size(self, name: str) -> int:
        return self.sites[f"{name}_labels"]["fn"].event_shape[0]

    def is_mixture(self, name: str) -> bool:
        return self.sites.get(name, {}).get("infer", {}).get(ROLE) == "rows"

    def is_computed(self, name: str) -> bool:
        return self.is_mixture(name) and self.sites[name]["fn"].table.is_abstract

    def terms(self) -> dict[str, Array]:
        """The log density of each site but the processes', term by term."""
        found = {}
        for name, site in self.sites.items():
            if site["type"] == "sample" and ROLE not in site["infer"]:
                # A scale tempers a site's density, and not its change of variables.
                scale = 1.0 if site["scale"] is None or JACOBIAN in site["infer"] else site["scale"]
                terms = [scale * site["fn"].log_prob(site["value"]), self.log_jacobians.get(name)]
                found[name] = jnp.concatenate([jnp.ravel(t) for t in terms if t is not None])
        return found

    def observed_terms(self) -> dict[str, Array]:
        """The same of those that have data, in their own shapes. A `factor` has none."""
        return {
            name: (1.0 if site["scale"] is None else site["scale"])
            * site["fn"].log_prob(site["value"])
            for name, site in self.sites.items()
            if site["type"] == "sample" and ROLE not in site["infer"]
            if site["is_observed"] and jnp.size(site["value"])
        }

    def flat_terms(self) -> Array:
        return jnp.concatenate([jnp.zeros(0, float_type()), *self.terms().values()])

    def process_term(self, name: str, given: Given, moving_data: bool) -> Array:
        """The log density of a process and its rows. Conjugate atoms are integrated out.

        Unless `moving_data`, the rows do not depend on the sites, and their statistics stand.
        """
        (rows, family, process), (labels, statistics, number) = self.model(name), given.clusters
        total = process.log_prior(statistics.count, number, jnp.asarray(rows.n))
        if needs_gradients(family):
            log_prior = jax.vmap(family.log_prior)
            total += tiles.sum_below(number, lambda k: log_prior(gathers.take(given.atoms, k)))
            if self.is_mixture(name):
                own = tiles.take(given.atoms, labels[: self.size(name)])
                total += jnp.sum(pointwise(family, own, self.data(name)))
            return total
        assert has_marginal(family)
        if moving_data or family.has_weighted_statistics:
            data = given.data(rows, self.is_computed(name))
            return total + evidence.log_marginal_afresh(family, data, given.clusters)
        return total + evidence.log_marginal(family, statistics, number)


@dataclasses.dataclass(frozen=True)
class Joint:
    """The model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def run(self, free: Free, values: Values) -> Run:
        fixed = {
            f"{name}_{part}": value
            for name, both in values.items()
            for part, value in zip(("labels", "atoms"), both, strict=True)
        }
        log_jacobians = {}

        def fill(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["name"] not in free:
                return fixed.get(site["name"])
            transform, position = biject_to(site["fn"].support), free[site["name"]]
            if (turn := site["infer"].get("_scan_current_index")) is not None:
                return _in_scan(site, transform, position, turn)
            value = transform(position)
            log_jacobians[site["name"]] = transform.log_abs_det_jacobian(position, value)
            return value

        filled = handlers.substitute(_FixedKeys(self.model), substitute_fn=fill)
        return Run(handlers.trace(filled).get_trace(*self.args, **self.kwargs), log_jacobians)

    def at(self, sites: dict[str, Array]) -> Run:
        """At a recorded draw, in which the sites are constrained."""
        filled = handlers.substitute(_FixedKeys(self.model), data=sites)
        return Run(handlers.trace(filled).get_trace(*self.args, **self.kwargs), {})

    def start(self, key: Array, strategy: Callable[..., Any]) -> tuple[Run, Free]:
        """Run the model at a starting point. Each process has one cluster, at a zero atom."""

        def fill(site: dict[str, Any]) -> Any:
            role = site.get("infer", {}).get(ROLE)
            if role in ("labels", "atoms"):
                shape = site["fn"].shape()
                return np.zeros(shape, np.int32) if role == "labels" else jnp.zeros((1, shape[-1]))
            is_free = site["type"] == "sample" and not site["is_observed"] and role is None
            return strategy(site) if is_free and not site["fn"].support.is_discrete else None

        filled = handlers.substitute(handlers.seed(_FixedKeys(self.model), key), substitute_fn=fill)
        sites = handlers.trace(filled).get_trace(*self.args, **self.kwargs)
        free = {
            name: biject_to(site["fn"].support).inv(jnp.asarray(site["value"], float_type()))
            for name, site in sites.items()
            if is_latent(site) and not site["fn"].support.is_discrete
        }
        return Run(sites, {}), free

    def effect_terms(self, name: str, free: Free, values: Values) -> Terms:
        """The model's terms as a function of one process's effects."""

        def terms(positions: Array) -> Array:
            own = jnp.arange(len(positions), dtype=jnp.int32), flatten(Position(positions))
            return self.run(free, values | {name: own}).flat_terms()

        return terms


def fixed_key() -> Array:
    """The same under any default generator."""
    return jax.random.key(0, impl="threefry2x32")


class _FixedKeys(Messenger):
    """Gives a model the same keys in every execution, so that a `param` or a `module` that starts
    at random is one constant throughout a run."""

    count = 0

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "prng_key" and message["value"] is None:
            message["value"] = jax.random.fold_in(fixed_key(), self.count)
            self.count += 1


def _in_scan(site: dict[str, Any], transform: Any, positions: Array, turn: Array) -> Array:
    """A site's value in one turn of NumPyro's `scan`, which only sites can carry results out of."""
    stacked = positions.ndim > len(transform.inverse_shape(site["fn"].shape()))
    position = positions[turn] if stacked else positions
    value = transform(position)
    log_jacobian = transform.log_abs_det_jacobian(position, value)
    batch = value.shape[: value.ndim - len(site["fn"].event_shape)]
    factor = Unit(log_jacobian.reshape(*batch, -1).sum(axis=-1))
    nothing, name = jnp.zeros(factor.shape()), f"_{site['name']}_log_jacobian"
    numpyro.sample(name, factor, obs=nothing, infer={"is_auxiliary": True, JACOBIAN: True})
    return value


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and ROLE not in site["infer"]
