"""The file format of a saved posterior, which `docs/file-format.md` describes."""

import re
from typing import Any

import jax
import numpy as np

from dpslice_jax import families, processes
from dpslice_jax._backend.identity import is_ours
from dpslice_jax._core import archives, trees
from dpslice_jax._core.types import Atom
from dpslice_jax.data import observed
from dpslice_jax.data.origin import Origin
from dpslice_jax.data.sparse import SparseCounts
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Sites, Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.families.choice import choose_family
from dpslice_jax.families.empty import Empty
from dpslice_jax.inference.draws import Draws
from dpslice_jax.inference.simulation import draw_base_atoms
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.samplers.process import Process
from dpslice_jax.streams import float_type

FORMAT = "dpslice_jax.posterior"
VERSION = 5
_OPTIONAL = ("num_iterations", "target_ess", "thinned_from", "sets_own_length")

Header = dict[str, Any]


def save(fit: Fit, path: archives.Name) -> None:
    """Write the posterior to one file, the data included, for `dp.load`.

    Args:
        path: The file. If the save fails, any old file there is left as it was.

    Example:
        >>> posterior.save("faithful.dp")
    """
    draws, family, units, table = fit.draws, fit.family, fit.units, fit.table
    observation, support = table.observed_as, fit.support and fit.support._replace(ordinals=())
    table = observation.source if observation else table
    if family.holds_model:
        raise TypeError(
            "This posterior evaluates its NumPyro model, which a file cannot hold. Pickle the MCMC "
            "and call from_numpyro again, or save its to_arviz."
        )
    process = type(draws.process).__name__
    if is_ours(kind := _processes()[process]) and kind is not type(draws.process):
        raise TypeError(f"A file would name the library's {process}. Give yours another name.")
    arrays = draws.to_arrays("") | trees.named(units, "units")
    arrays |= trees.named(table.values.parts() if table.is_sparse else table.values, "data")
    arrays |= trees.of_parameters(draws.process, "process/numbers/", "process/priors/")
    arrays |= trees.named({"groups": fit.groups, "support": support, "rest": table.rest})
    header: Header = {"format": FORMAT, "version": VERSION, "columns": table.columns}
    header |= {"levels": table.levels, "method": draws.method, "truncation": draws.truncation}
    header |= {"kinds": table.kinds, "origin": table.origin and table.origin.to_json()}
    header |= {"process": process, "process_settings": draws.process.statics()}
    header |= {"observed_as": observation.to_json()} if observation else {}
    if sites := table.sites:
        arrays["sites"], origin = sites.codes, sites.origin and sites.origin.to_json()
        header["sites"] = [sites.labels, sites.name, sites.position, origin]
    header |= {key: getattr(draws, key) for key in _OPTIONAL}
    archives.write(path, header | _put_family(arrays, "", family, draws.atoms), arrays)


def read(path: archives.Name, given: Family | None = None) -> Fit:
    header, arrays = archives.read(path, "posterior", VERSION, "Give a file from Posterior.save.")
    parts = [header, *header.get("parts", [])]
    for part in parts:
        if part.get("family") not in [*families.__all__, "Empty"]:
            raise archives.newer(path, f"the family {part.get('family')}")
    if header.get("process", "DirichletProcess") not in _processes():
        unknown = archives.newer(path, f"the process {header['process']}")
        raise ValueError(f"{unknown} If that is a class of your own, define or import it first.")
    with archives.as_damage(path):
        names = (trees.as_tuples(header.get(key)) for key in ("columns", "levels", "kinds"))
        origin = Origin.from_json(header["origin"]) if header.get("origin") else None
        values = (
            arrays["data"]
            if "data" in arrays
            else SparseCounts.from_parts(**trees.under("data/", arrays))
        )
        table = Table(values, *names)._replace(rest=arrays.get("rest"), origin=origin)
        if "sites" in header:
            labels, name, position, whole = header["sites"]
            own = tuple(labels), name, position, whole and Origin.from_json(whole)
            table = table._replace(sites=Sites(arrays["sites"], *own))
        if "observed_as" in header:
            table = observed.observe(table, observed.ways_from_json(header["observed_as"]))
        support = None
        if ends := trees.under("support/", arrays):
            support = Support(**ends, ordinals=Support.unbounded(table).ordinals)
    is_code = any("class" in part for part in parts)
    if is_code != isinstance(given, Family):
        raise TypeError(
            f"The family of {path} is code, which a file cannot hold. Pass the same one again, as "
            "in dp.load(path, family)."
            if is_code
            else f"{path} holds its family. Leave family out."
        )
    found = given and _get_own_family(arrays, given, support.fitted(table) if support else table)
    with archives.as_damage(path):
        family, atoms = found or _get_family(header, arrays)
        learned = trees.under("hyperparameters/", arrays)
        draws = Draws.from_arrays(
            arrays,
            hyperparameters={k: learned[k] for k in (*family.hyperpriors(), *learned)},
            atoms=atoms,
            process=_get_process(header, arrays),
            method=header["method"],
            truncation=header["truncation"],
            **{key: header[key] for key in _OPTIONAL if key in header},
        )
        units = Units(**trees.under("units/", arrays))
        return Fit(draws, family, units, table, arrays.get("groups"), support)


def _kind(name: str) -> Any:
    return Empty if name == "Empty" else getattr(families, name, None)


def _put_family(arrays: trees.Arrays, prefix: str, family: Family, atoms: Atom) -> Header:
    """Add a family's arrays and its atoms', and return its part of the header."""
    name = type(family).__name__
    if family.is_code or _kind(name) is not type(family):
        arrays |= trees.named(jax.tree.leaves(atoms), f"{prefix}atoms")
        return {"family": "Custom", "class": name}
    header: Header = {"family": name, "settings": family.statics()}
    if parts := getattr(family, "parts", None):
        pairs = enumerate(zip(parts, atoms, strict=True))
        return header | {"parts": [_put_family(arrays, f"parts/{i}/", *pair) for i, pair in pairs]}
    arrays |= trees.named(atoms, f"{prefix}atoms")
    arrays |= trees.of_parameters(family, f"{prefix}family/", f"{prefix}priors/")
    return header


def _get_family(header: Header, arrays: trees.Arrays) -> tuple[Family, Atom]:
    kind, settings = _kind(header["family"]), header.get("settings", {})
    if "parts" not in header:
        family = trees.to_parameters(kind, settings, arrays, "family/", "priors/")
        return family, kind.atom_type(**trees.under("atoms/", arrays))
    found = [
        _get_family(part, trees.under(f"parts/{i}/", arrays))
        for i, part in enumerate(header["parts"])
    ]
    parts, atoms = zip(*found, strict=True)
    return kind.unchecked(
        parts=parts, **{k: trees.as_tuples(v) for k, v in settings.items()}
    ), atoms


def _get_own_family(arrays: trees.Arrays, family: Family, table: Table) -> tuple[Family, Atom]:
    """The user's family, prepared again, and the saved atoms in its structure."""
    working, units = choose_family(family, table).prepare(table)
    working = jax.tree.map(lambda a: np.asarray(a, float_type()), working)
    example = working.encode(table.rows(slice(1)), units)
    learned = {name: np.asarray(prior.mean)[None] for name, prior in working.hyperpriors().items()}
    one = draw_base_atoms(np.random.default_rng(0), working, example, learned, 1)
    saved = [a for name, a in arrays.items() if re.match(r"(parts/\d+/)?atoms/", name)]
    if [a.shape[1:] for a in saved] != [a.shape[1:] for a in jax.tree.leaves(one)]:
        raise ValueError("The saved atoms do not fit this family. Pass the one that was sampled.")
    return working, jax.tree.unflatten(jax.tree.structure(one), saved)


def _processes(base: Any = Process) -> dict[str, type[Process]]:
    """Every process that has been defined, by name. Ours come before the user's latest."""
    found = [k for kind in base.__subclasses__() for k in (kind, *_processes(kind).values())]
    return {kind.__name__: kind for kind in sorted(found, key=is_ours)}


def _get_process(header: Header, arrays: trees.Arrays) -> Process:
    if "process" not in header:
        return processes.DirichletProcess()  # whose alpha is in the draws
    kind, settings = _processes()[header["process"]], header["process_settings"]
    return trees.to_parameters(kind, settings, arrays, "process/numbers/", "process/priors/")
