"""What the user writes in a model."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from dpslice_jax._backend import gathers, settings
from dpslice_jax._core import tiles
from dpslice_jax._core.arguments import count, is_integer
from dpslice_jax._core.parameters import Parameters, Prior, ShiftedGamma
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.data import observed
from dpslice_jax.data.support import Support
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.inference.model import (
    ONE,
    cast,
    checked_family,
    checked_process,
    refuse_latent,
    refuse_sites,
)
from dpslice_jax.interop.numpyro.distributions import Atoms, Labels, MixtureRows, NewLabels
from dpslice_jax.interop.numpyro.effects import Effects
from dpslice_jax.samplers.process import Process

P = TypeVar("P", bound=Parameters)

# The key in a site's `infer` that marks it as one of ours. Its value is the site's role.
ROLE = "dp_slice"


class Mixture(NamedTuple):
    """What `dp_mixture` returns.

    Under `DPSlice`, the rest of the model may use all but observed rows only in
    `numpyro.deterministic`.

    Attributes:
        value: The rows, observed or drawn, (n,) or (n, d).
        labels: Each row's cluster, from 0 to H - 1, (n,).
        num_clusters: H.
        atoms: The clusters' parameters by name, each (slots, ...) and NaN from H on.
    """

    value: Array
    labels: Annotated[Array, "n"]
    num_clusters: Annotated[Array, "()"]
    atoms: dict[str, Array]


@settings.standard()
def dp_mixture(
    name: str,
    family: Any,
    alpha: Any = ONE,
    *,
    obs: Any = None,
    size: Any = None,
    given: Any = None,
    process: Process | None = None,
    observed_as: Mapping[Any, Any] | None = None,
) -> Mixture:
    """Rows from a Dirichlet process mixture, as a site of a NumPyro model.

    It adds the sites `name`, `name_labels`, `name_atoms` and `name_num_clusters`, and one for
    each of the atoms' parameters, such as `name_mean`. Sample the model with `DPSlice`.

    Args:
        name: The name of the observed site.
        family: A family with all its parameters given, since a model's prior cannot look at
            the data. They may be other sites' values. A `GammaPrior` becomes a site too.
        alpha: A number, another site's value, or a `GammaPrior`.
        obs: The numeric data, (n,) or (n, d). It may be computed from other sites, as
            residuals are. It is used in its own units, so centre a large offset first. It
            includes the family's side columns. If it is not computed, NaN is a missing value.
        size: With no `obs`, the rows to draw: n, or (n, d). Posterior prediction knows n, and
            takes any rows beyond the fitted ones as new.
        given: With no `obs`, rows that supply side columns, covariates or a multinomial's totals.
        process: In place of `alpha`, such as `dp.PitmanYor()` or `dp.FiniteMixture()`.
        observed_as: As for `dp.sample`, with `obs` as it was recorded. The site then holds only the
            modelled columns, and drawn rows are true values. Default cutpoints give a standard
            Normal's levels equal shares.

    Returns:
        A `Mixture`, whose `value` is (n,) or (n, d).

    Example:
        >>> import jax, numpyro
        >>> import dpslice_jax as dp
        >>> def model(y):
        ...     sigma = numpyro.sample("sigma", numpyro.distributions.HalfNormal(1.0))
        ...     dp_mixture("y", dp.families.KnownVarianceNormal(sigma**2), obs=y, size=20)
        >>> numpyro.infer.Predictive(model, num_samples=3)(jax.random.key(0), None)["y"].shape
        (3, 20)
    """
    if is_pairwise(checked_family(family)):
        raise TypeError("dp_mixture is for rows. Sample a network with dp.sample.")
    source = given if obs is None else obs
    if source is None and observed_as:
        raise ValueError("observed_as names columns of the data. With no obs, pass rows as given=.")
    if source is None:
        shape = () if size is None else (size,) if is_integer(size) else tuple(size)
        n = count("size", shape[0]) if shape else None
        table = family.stand_in()
        if len(shape) == 2:
            table = table.select(np.arange(shape[1]) % table.values.shape[1])
        tail = table.values.shape[1:] if table.values.shape[1] > 1 else shape[1:]
    else:
        table, tail = source, np.shape(source)[1:]
        if observed_as:
            table = observed.observe(observed.read_source(source, "obs"), observed_as, False)
            tail = table.values.shape[1:] if len(table.names) > 1 else ()
        table = family.read(table, "obs")
        n = len(table.values)
        if table.levels and any(table.levels):
            raise TypeError("A NumPyro site holds numbers. Give obs as codes from 0 up.")
    support = Support.unbounded(table)
    fitted = support.fitted(table) if support.ordinals else table
    shapes = jax.ShapeDtypeStruct(table.values.shape, np.float32)
    working, units = family.prepare(fitted._replace(values=shapes, bounds=None, errors=None))
    refuse_latent(table, working)
    data = working.encode(fitted, units)
    priors, as_given = working.hyperpriors(), working
    working = _with_sites(name, working)

    labels, atoms = _process(name, working, data, checked_process(alpha, process), n)
    if source is None:
        data = jax.tree.map(lambda a: a[..., np.arange(len(labels)) % 2], data)
    shape = (len(labels), *tail)
    rows = MixtureRows(working, tiles.take(atoms, labels), data, shape)
    rows.observed = None if obs is None else table.values.reshape(shape)
    rows.table, rows.prior = table, (as_given, units, fitted)
    rows.scale = support if support.ordinals else None
    value = numpyro.sample(name, rows, obs=rows.observed, infer={ROLE: "rows"})

    number = numpyro.deterministic(f"{name}_num_clusters", jnp.max(labels) + 1)

    def record(parameter: str, values: Array) -> Array:
        live = (jnp.arange(len(values)) < number).reshape(-1, *[1] * (values.ndim - 1))
        rows.slot_parameters += (parameter,)
        return numpyro.deterministic(
            f"{name}_{parameter}", jnp.where(live, values, settings.blank())
        )

    described = working.describe(atoms, units)
    clash = {"value", *priors}  # such as Poisson's rate, which its prior has too
    recorded = {k: record(f"cluster_{k}" if k in clash else k, v) for k, v in described.items()}
    return Mixture(value, labels, number, recorded)


@settings.standard()
def dp_effects(
    name: str, base: Any, alpha: Any = ONE, *, size: int, process: Process | None = None
) -> Array | dict[str, Array]:
    """Random effects of `size` groups from a Dirichlet process, so that groups share values.

    The model uses the groups' values in its own likelihood. Each
    term of the model may involve at most one group's value; `DPSlice` refuses it otherwise. It
    adds the sites `name`, `name_labels`, `name_atoms` and `name_num_clusters`.

    Args:
        name: The name of the effects.
        base: A continuous NumPyro distribution, whose parameters may be other sites' values.
            A dict of them gives a dict of effects, with the sites `name_KEY`.
        alpha: A number, another site's value, or a `GammaPrior`.
        size: The number of groups. Under `Predictive`, any beyond the fitted ones are new.
        process: In place of `alpha`, such as `dp.PitmanYor()` or `dp.FiniteMixture()`.

    Returns:
        Each group's value, (size, ...), or a dict of those.

    Example:
        >>> import jax, numpyro
        >>> import numpyro.distributions as dist
        >>> def model():
        ...     intercepts = dp_effects("intercept", dist.Normal(0, 2), size=8)
        ...     numpyro.sample("y", dist.Normal(intercepts, 1))
        >>> numpyro.infer.Predictive(model, num_samples=3)(jax.random.key(0))["intercept"].shape
        (3, 8)
    """
    family = Effects(base)
    example = np.zeros((1, 1))
    labels, atoms = _process(
        name, family, example, checked_process(alpha, process), count("size", size)
    )
    numpyro.deterministic(f"{name}_num_clusters", jnp.max(labels) + 1)
    own = gathers.take(atoms, labels)
    for key, values in family.describe(own, Units.plain(1)).items():
        numpyro.deterministic(name if key == "value" else f"{name}_{key}", values)
    return jax.vmap(family.parameters)(own)


def _process(
    name: str, family: Family, data: Data, process: Process, n: int | None
) -> tuple[Array, Atom]:
    """The labels and the atoms."""
    refuse_sites(process, "A NumPyro model", "NUTS would need the tables of every site")
    process = _with_sites(name, process)
    for parameter, value in process.named().items():
        if np.ndim(value) != (parameter == "size_prior"):
            raise ValueError(f"{parameter} must be one number, but has shape {np.shape(value)}.")
    labels = numpyro.sample(f"{name}_labels", Labels(process, n), infer={ROLE: "labels"})
    if labels.ndim != 1 or (n and len(labels) > n):
        raise ValueError(
            f"{name}_labels has shape {labels.shape}, but there are {n} rows or groups. Keep "
            f"{name!r} out of plates. To predict for new ones, number them after the fitted ones."
        )
    example = jax.tree.map(lambda a: a[..., :1], data)
    law = Atoms(family, example, len(labels))
    values = numpyro.sample(f"{name}_atoms", law, infer={ROLE: "atoms"})
    if values.shape[1:] != law.event_shape[1:]:
        raise ValueError(
            f"The atoms of {name!r} do not fit its number of columns. Keep it out of plates, and "
            "with no obs give size=(n, d)."
        )
    if more := (n or len(labels)) - len(labels):  # under `Predictive`, for new rows or groups
        new = NewLabels(process, jnp.asarray(labels), more), Atoms(family, example, more)
        urns, fresh = (
            numpyro.sample(f"{name}_new_{part}", own, infer={ROLE: part})
            for part, own in zip(("labels", "atoms"), new, strict=True)
        )
        slots, number = jnp.arange(len(values) + more), jnp.max(labels) + 1
        labels = jnp.concatenate([labels, urns])
        source = jnp.where(slots < number, slots, len(values) + slots - number)
        values = tiles.take(jnp.concatenate([values, fresh]), source)
    return labels, law.unflatten(values)


def _with_sites(name: str, given: P) -> P:
    """Each parameter that has a prior becomes a site. NumPyro names the laws as we do."""

    def site(parameter: str, prior: Prior) -> Array:
        own = prior.excess if isinstance(prior, ShiftedGamma) else prior
        law = getattr(dist, type(own).__name__.removesuffix("Prior"))(*own.fields().values())
        if isinstance(prior, ShiftedGamma):
            shift = dist.transforms.AffineTransform(prior.shift, 1.0, dist.constraints.positive)
            law = dist.TransformedDistribution(law, shift)
        return numpyro.sample(f"{name}_{parameter}", law.to_event())

    return cast(given.replace(**{k: site(k, prior) for k, prior in given.hyperpriors().items()}))
