"""The one serialiser: pytrees and parameters to named arrays, and back."""

from typing import Any, TypeVar

import jax
import numpy as np

from dpslice_jax._core.parameters import Parameters, Prior

T = TypeVar("T")
P = TypeVar("P", bound=Parameters)
Arrays = dict[str, np.ndarray]


def named(tree: Any, prefix: str = "") -> Arrays:
    """Each leaf under its path, such as "state/atoms/mean"."""
    return {_name(prefix, path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def filled(layout: T, prefix: str, arrays: Arrays) -> T:
    """The inverse of `named`, given a pytree of the same structure."""
    return jax.tree.map_with_path(lambda path, _: arrays[_name(prefix, path)], layout)


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names begin so, in their order, without that beginning."""
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def of_parameters(parameters: Parameters, numbers: str, priors: str) -> Arrays:
    """The fields that are numbers under one prefix, and those that are priors under another."""
    arrays: Arrays = {}
    for name, value in parameters.children().items():
        arrays |= named(value, f"{priors if isinstance(value, Prior) else numbers}{name}")
    return arrays


def to_parameters(kind: type[P], settings: Any, arrays: Arrays, numbers: str, priors: str) -> P:
    """The inverse of `of_parameters`. `settings` holds the static fields, as JSON left them."""
    fields: dict[str, Any] = {name: as_tuples(value) for name, value in settings.items()}
    for name in {key.partition("/")[0] for key in under(priors, arrays)}:
        fields[name] = _prior(under(f"{priors}{name}/", arrays))
    return kind.unchecked(**fields, **under(numbers, arrays))


def as_tuples(value: Any) -> Any:
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def _prior(fields: Arrays) -> Prior:
    """Each kind of prior has its own names for its fields."""
    kinds = {frozenset(kind.__annotations__): kind for kind in Prior.__subclasses__()}
    return kinds[frozenset(fields)].unchecked(**fields)


def _name(prefix: str, path: Any) -> str:
    own = jax.tree_util.keystr(path, simple=True, separator="/")
    return "/".join(part for part in (prefix, own) if part)
