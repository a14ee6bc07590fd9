"""The file format of a saved posterior, which `docs/file-format.md` describes."""

from typing import Any

import jax
import numpy as np

from dpslice_jax import families
from dpslice_jax._core import archives
from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.inference.draws import Draws
from dpslice_jax.inference.simulation import draw_base_atoms
from dpslice_jax.streams import float_type

FORMAT = "dpslice_jax.posterior"
VERSION = 1
_PLAIN = ("num_clusters", "num_components", "alpha", "log_likelihood", "kept", "labels", "counts")

Contents = tuple[Draws, Family, Units, Table]


def write(path: archives.Name, contents: Contents) -> None:
    draws, family, units, table = contents
    arrays = {key: getattr(draws, key) for key in _PLAIN} | {"data": table.values}
    for group, members in {
        "hyperparameters": draws.hyperparameters,
        "units": units._asdict(),
    }.items():
        arrays |= {f"{group}/{key}": value for key, value in members.items()}
    header = {"format": FORMAT, "version": VERSION, "columns": table.columns}
    header |= {"levels": table.levels, "method": draws.method, "truncation": draws.truncation}
    header |= _put_family(arrays, "", family, draws.atoms)

    archives.write(path, header, arrays)


def _put_family(arrays: dict[str, Any], prefix: str, family: Family, atoms: Any) -> dict[str, Any]:
    """Add a family's arrays and its atoms', and return its part of the header."""
    name = type(family).__name__
    if getattr(families, name, None) is not type(family) or isinstance(family, families.Custom):
        arrays |= {f"{prefix}atoms/{i}": a for i, a in enumerate(jax.tree.leaves(atoms))}
        return {"family": "Custom", "class": name}
    header: dict[str, Any] = {"family": name, "settings": family.statics()}
    if isinstance(family, families.Mixed):
        parts = enumerate(zip(family.parts, atoms, strict=True))
        return header | {"parts": [_put_family(arrays, f"parts/{i}/", *part) for i, part in parts]}
    arrays |= {f"{prefix}atoms/{key}": value for key, value in atoms._asdict().items()}
    for key, value in family.children().items():
        if isinstance(value, GammaPrior):
            arrays |= {f"{prefix}priors/{key}/{k}": v for k, v in value.fields().items()}
        else:
            arrays[f"{prefix}family/{key}"] = value
    return header


def _get_family(header: dict[str, Any], tree: dict[str, Any]) -> tuple[Family, Any]:
    kind = getattr(families, header["family"])
    settings = {key: _as_tuples(value) for key, value in header.get("settings", {}).items()}
    if "parts" in header:
        found = [_get_family(part, tree["parts"][str(i)]) for i, part in enumerate(header["parts"])]
        parts, atoms = zip(*found, strict=True)
        return kind.unchecked(parts=parts, **settings), atoms
    priors = {key: GammaPrior.unchecked(**v) for key, v in tree.get("priors", {}).items()}
    return kind.unchecked(**tree["family"], **priors, **settings), kind.atom_type(**tree["atoms"])


def _get_own_family(tree: dict[str, Any], family: Family, table: Table) -> tuple[Family, Any]:
    """The user's family, prepared again, and the saved atoms in its structure."""
    working, units = family.prepare(table)
    working = jax.tree.map(lambda a: np.asarray(a, float_type()), working)
    example = working.encode(table.rows(slice(1)), units)
    learned = {name: np.asarray(prior.mean)[None] for name, prior in working.hyperpriors().items()}
    one = draw_base_atoms(np.random.default_rng(0), working, example, learned, 1)
    saved = [
        a
        for part in [tree, *tree.get("parts", {}).values()]
        for a in part.get("atoms", {}).values()
    ]
    if [a.shape[1:] for a in saved] != [a.shape[1:] for a in jax.tree.leaves(one)]:
        raise ValueError("The saved atoms do not fit this family. Pass the one that was sampled.")
    return working, jax.tree.unflatten(jax.tree.structure(one), saved)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def read(path: archives.Name, given: Family | None = None) -> Contents:
    header, arrays = archives.read(path, "posterior", VERSION, "Give a file from Posterior.save.")
    for part in [header, *header.get("parts", [])]:
        if part.get("family") not in families.__all__:
            raise archives.newer(path, f"the family {part.get('family')}")
    with archives.as_damage(path):
        tree = _as_tree(arrays)
        table = Table(tree["data"], *(_as_tuples(header.get(k)) for k in ("columns", "levels")))
    own = any("class" in part for part in [header, *header.get("parts", [])])
    if own != isinstance(given, Family):
        raise TypeError(
            f"The family of {path} is code, which a file cannot hold. Pass the same one again, as "
            "in dp.load(path, family)."
            if own
            else f"{path} holds its family. Leave family out."
        )
    found = given and _get_own_family(tree, given, table)
    with archives.as_damage(path):
        family, atoms = found or _get_family(header, tree)
        draws = Draws(
            **{key: tree[key] for key in _PLAIN},
            hyperparameters={key: tree["hyperparameters"][key] for key in family.hyperpriors()},
            atoms=atoms,
            method=header["method"],
            truncation=header["truncation"],
        )
        return draws, family, Units(**tree["units"]), table


def _as_tree(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, array in arrays.items():
        *groups, key = name.split("/")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[key] = array
    return tree
