"""Finding a model's Dirichlet processes, and refusing a model that the sweep would get wrong."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import MaskedDistribution
from numpyro.ops.provenance import eval_provenance

from dpslice_jax._backend import ARRAYS
from dpslice_jax.data.tables import some
from dpslice_jax.inference import prior_conflict, starts
from dpslice_jax.interop.numpyro import effects
from dpslice_jax.interop.numpyro.joint import Free, Given, Joint, Run, Values, is_latent
from dpslice_jax.interop.numpyro.sites import ROLE
from dpslice_jax.samplers.state import initial_state
from dpslice_jax.streams import Stream


class Found(NamedTuple):
    """What the survey learned of one process."""

    size: int
    starts: Annotated[np.ndarray, "4, size"]  # labels for a chain to start from
    moving_data: bool  # whether its rows depend on other sites
    # For effects, the group of each term of each site.
    owners_by_site: dict[str, np.ndarray] | None = None

    @property
    def owners(self) -> np.ndarray | None:
        if self.owners_by_site is None:
            return None
        return np.concatenate([np.zeros(0, int), *self.owners_by_site.values()])


def survey(joint: Joint, strategy: Callable[..., Any]) -> dict[str, Found]:
    seen: dict[str, tuple[int, Any]] = {}  # each process's size, and a mixture's family

    most: dict[str, int | None] = {}

    @jax.jit
    def start() -> tuple[Free, Values, dict[str, Any]]:
        run, free = joint.start(jax.random.key(0), strategy)
        names = _checked_names(run)
        seen.update({n: (run.size(n), run.is_mixture(n) and run.model(n).family) for n in names})
        most.update({name: run.model(name).process.most_clusters for name in names})
        for rows in (run.sites[name]["fn"] for name in filter(run.is_mixture, names)):
            prior_conflict.before_sampling(*rows.prior)
        values = {name: run.values(name) for name in names}
        return free, values, {name: run.data(name) for name in names}

    free, values, data = jax.device_get(start())
    terms, processes, rows = _dependence(joint, free, values)

    found = {}
    for name, (size, family) in seen.items():
        users = [other for other in seen if other != name and f"dp {name}" in processes[other]]
        if family:
            users += [site for site, sources in terms.items() if f"dp {name}" in sources]
        if users:
            raise ValueError(
                f"The sites {some(users)} depend on the labels or atoms of {name!r}, which its "
                "sweep would ignore. Use those only in numpyro.deterministic. For values that the "
                "model's own likelihood uses, write dp_effects."
            )
        rng = np.random.default_rng(0)
        sizes = np.minimum(starts.SPREAD_WITHOUT_SPLITS, min(size, most[name] or size))
        if family:
            points = family.features(data[name])
            labels = np.stack([starts.kmeans(rng, points, k) for k in sizes])
            found[name] = Found(size, labels, bool(rows[name]))
        else:
            labels = np.stack([rng.permutation(size) % k for k in sizes]).astype(np.int32)
            found[name] = Found(size, labels, False, _owners(joint, name, free, values))
    return found


def _checked_names(run: Run) -> list[str]:
    names = []
    for name, site in run.sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {name!r} subsamples, which is not exact. Use all of it.")
        if is_latent(site) and site["fn"].support.is_discrete:
            raise ValueError(f"NUTS cannot move the discrete site {name!r}. Sum it out.")
        role = site.get("infer", {}).get(ROLE)
        if role is None:
            continue
        if (
            site["cond_indep_stack"]
            or site["scale"] is not None
            or isinstance(site["fn"], MaskedDistribution)
        ):
            raise ValueError(
                f"{name!r} is inside a plate, a scale or a mask, which its sweep would ignore. "
                "Move it outside: it covers all its rows or groups itself."
            )
        if site["is_observed"] != (role == "rows"):
            raise ValueError(
                f"{name!r} has no data. Give it as obs=."
                if role == "rows"
                else f"{name!r} is conditioned on, but the sweep must move it. Leave it free."
            )
        if role == "rows" and site["value"] is not site["fn"].observed:
            raise ValueError(f"{name!r} is conditioned from outside. Give its data as obs=.")
        if role == "labels":
            names.append(name.removesuffix("_labels"))
    if not names:
        raise ValueError("The model has no dp_mixture or dp_effects. Add one, or use NUTS.")
    return names


def _dependence(joint: Joint, free: Free, values: Values) -> tuple[dict[str, Any], ...]:
    """What each site's terms, each process's term and each process's rows are computed from."""

    def outputs(**inputs: Any) -> Any:
        run = joint.run(inputs["free"], {name: inputs[f"dp {name}"] for name in values})
        processes, rows = {}, {}
        for name in values:
            model = run.model(name)
            state = initial_state(jnp.zeros(run.size(name), jnp.int32), model, 1)
            state = jax.tree.map(jnp.asarray, state)
            given = Given.of(ARRAYS, Stream(jnp.zeros(2, jnp.uint32)), state, model)
            processes[name] = run.process_term(name, given, True)
            rows[name] = sum(map(jnp.sum, jax.tree.leaves(run.data(name))))
        return run.terms(), processes, rows

    return eval_provenance(outputs, free=free, **{f"dp {k}": v for k, v in values.items()})


def _owners(joint: Joint, name: str, free: Free, values: Values) -> dict[str, np.ndarray]:
    labels, atoms = values[name]
    terms = joint.effect_terms(name, free, values)
    owners, shared = effects.find_owners(terms, len(labels), atoms.shape[1])
    sizes: dict[str, int] = {}
    jax.eval_shape(
        lambda: sizes.update({k: t.size for k, t in joint.run(free, values).terms().items()})
    )
    if shared.any():
        sites = list(dict.fromkeys(np.repeat(list(sizes), list(sizes.values()))[shared].tolist()))
        raise ValueError(
            f"A term of {some(sites)} depends on the effects of several groups of {name!r}, so "
            "they cannot be updated side by side. Let each term use one group's effect: do not "
            "centre or sum them, and use a plate in place of to_event."
        )
    return dict(zip(sizes, np.split(owners, np.cumsum([*sizes.values()], dtype=int)), strict=False))
