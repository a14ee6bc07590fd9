"""Model parameters: pytrees that check what the user gives, and their priors."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dpslice_jax._core.types import Parameter

# Past these, a learned parameter's value no longer changes the prior of a likely partition.
LEAST, LARGEST_SHARE = 2.0**-80, 1 - 2.0**-18


class Parameters:
    """Base of frozen dataclasses that are pytrees. Every field is a child, unless `static`.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips the checks
    that the constructor makes.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        def flatten(self: Parameters) -> tuple[list[tuple[Any, Any]], Any]:
            children, fixed = self.children(), self.statics()
            keyed = [(jax.tree_util.GetAttrKey(k), v) for k, v in children.items()]
            return keyed, (tuple(children), tuple(fixed.items()))

        def unflatten(layout: Any, values: Any) -> Parameters:
            return cls.unchecked(**dict(zip(layout[0], values, strict=True)), **dict(layout[1]))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def unchecked(cls, **fields: Any) -> Self:
        built = object.__new__(cls)
        for field in dataclasses.fields(cls):
            # An older file lacks the settings that have been added since.
            known = field.name in fields or not field.metadata
            vars(built)[field.name] = fields[field.name] if known else field.default
        return built

    def fields(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    def statics(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.metadata}

    def children(self) -> dict[str, Any]:
        fixed = self.statics()
        return {name: value for name, value in self.fields().items() if name not in fixed}

    def named(self) -> dict[str, Any]:
        """The parameters that the user can set, under the names that `replace` takes."""
        given = {f.name for f in dataclasses.fields(self) if f.init}
        return {name: value for name, value in self.children().items() if name in given}

    def hyperpriors(self) -> dict[str, Any]:
        """The parameters that the chain learns."""
        return {name: v for name, v in self.named().items() if isinstance(v, Prior)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        return self.unchecked(**self.fields() | changes)

    def _check(
        self, name: str, *, optional: bool = False, learnable: bool = False, **rules: Any
    ) -> None:
        value = getattr(self, name)
        if (optional and value is None) or (learnable and isinstance(value, GammaPrior)):
            return
        vars(self)[name] = checked(f"{type(self).__name__}'s {name}", value, **rules)


def static(default: Any, kw_only: bool = False) -> Any:
    """A field that is part of the pytree's structure, so it must be hashable."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def derived() -> Any:
    """A field that a family's `prepare` fills in."""
    return dataclasses.field(default=None, init=False, repr=False)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked(
    name: str, value: Any, *, positive: bool = False, negative: bool = True, max_ndim: int = 0
) -> Any:
    """The value as a float or a float64 array, or a clear error. Tracers pass unchecked."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    kinds = ("a number", "a number, or one for each column", "a number, a vector or a matrix")
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {kinds[max_ndim]}, but is {value!r}.") from None
    if array.ndim > max_ndim:
        raise ValueError(f"{name} must be {kinds[max_ndim]}, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but is {value!r}.")
    if positive and not (array > 0).all():
        raise ValueError(f"{name} must be positive, but is {value!r}.")
    if not negative and (array < 0).any():
        raise ValueError(f"{name} must not be negative, but is {value!r}.")
    return array if array.ndim else float(array)


class Prior(Parameters):
    """A law in the place of a parameter, which the chain then learns. It has a `mean`."""

    @property
    def precision(self) -> Parameter:
        """Roughly that of the parameter's log, or of its logit if it is a share."""
        raise NotImplementedError

    def shifted(
        self, value: jax.Array, steps: jax.Array, uniform: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The value moved by steps on that scale, and the log density there up to a constant.

        A vague prior has most of its mass beyond the floats. So a value at an end of their range
        stands for all those past it, and the uniform picks one of them from the prior's tail.
        """
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class GammaPrior(Prior):
    """A Gamma prior with mean `shape / rate`. The chain learns what it is put on.

    Use it for a process's concentrations, for `kappa` or `scale` of the Normal families, for `df`
    and `tail_df`, and for Poisson's `rate`.

    Args:
        shape: A positive number.
        rate: A positive number, which is one over the scale. For a parameter with an entry for each
            column, either may be a vector.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.DirichletProcess(alpha=dp.GammaPrior(2, 4)).alpha.mean
        0.5
    """

    shape: Parameter
    rate: Parameter

    def __post_init__(self) -> None:
        self._check("shape", positive=True, max_ndim=1)
        self._check("rate", positive=True, max_ndim=1)

    @property
    def mean(self) -> Parameter:
        return self.shape / self.rate

    @property
    def precision(self) -> Parameter:
        return self.shape

    def shifted(
        self, value: jax.Array, steps: jax.Array, uniform: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        place = jnp.log(jnp.maximum(value, LEAST))
        place += jnp.where(value > LEAST, 0, jnp.log(uniform) / self.shape)
        moved = jnp.maximum(jnp.where(steps == 0, value, jnp.exp(place + steps)), LEAST)
        return moved, self.shape * steps - self.rate * (moved - value)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, (count, *np.shape(self.mean)))

    def log_density(self, value: jax.Array) -> jax.Array:
        """Summed over the entries."""
        return jax.scipy.stats.gamma.logpdf(value, self.shape, scale=1 / self.rate).sum()


@dataclasses.dataclass(frozen=True)
class ShiftedGamma(Prior):
    """A Gamma prior on what a parameter has above `shift`."""

    shape: Parameter
    rate: Parameter
    shift: Parameter

    @property
    def excess(self) -> GammaPrior:
        return GammaPrior.unchecked(shape=self.shape, rate=self.rate)

    @property
    def mean(self) -> Parameter:
        return self.shift + self.excess.mean

    @property
    def precision(self) -> Parameter:
        return self.shape

    def shifted(
        self, value: jax.Array, steps: jax.Array, uniform: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        moved, log_density = self.excess.shifted(value - self.shift, steps, uniform)
        return self.shift + moved, log_density

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.shift + self.excess.draw(rng, count)

    def log_density(self, value: jax.Array) -> jax.Array:
        return self.excess.log_density(value - self.shift)


@dataclasses.dataclass(frozen=True)
class BetaPrior(Prior):
    """A Beta prior with mean `a / (a + b)`, for the `discount` of `PitmanYor`.

    Args:
        a: The first shape, a positive number.
        b: The second.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.PitmanYor(discount=dp.BetaPrior(1, 3)).discount.mean
        0.25
    """

    a: Parameter
    b: Parameter

    def __post_init__(self) -> None:
        self._check("a", positive=True)
        self._check("b", positive=True)

    @property
    def mean(self) -> Parameter:
        return self.a / (self.a + self.b)

    @property
    def precision(self) -> Parameter:
        return self.b * self.mean

    def shifted(
        self, value: jax.Array, steps: jax.Array, uniform: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        value = jnp.clip(value, LEAST, LARGEST_SHARE)
        outward = jnp.where(value > LEAST, 0, 1 / self.a) - jnp.where(
            value < LARGEST_SHARE, 0, 1 / self.b
        )
        logit = jnp.log(value) - jnp.log1p(-value) + outward * jnp.log(uniform) + steps
        log_density = self.a * jax.nn.log_sigmoid(logit) + self.b * jax.nn.log_sigmoid(-logit)
        return jnp.clip(jax.nn.sigmoid(logit), LEAST, LARGEST_SHARE), log_density

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.beta(self.a, self.b, count)
