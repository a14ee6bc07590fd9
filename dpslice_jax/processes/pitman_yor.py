"""The Pitman-Yor process."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import BetaPrior, GammaPrior, is_traced
from dpslice_jax._core.types import Parameter, float_type
from dpslice_jax.processes import urns
from dpslice_jax.processes.heavy_tails import HeavyTailed
from dpslice_jax.samplers.process import A
from dpslice_jax.special import lgamma, log_beta, log_rising, log_urn
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class PitmanYor(HeavyTailed):
    """The prior under which cluster sizes follow a power law, and n points form about n^discount.

    Args:
        alpha: The concentration: a number above -discount, or a `GammaPrior` to learn it.
            Default: `GammaPrior(1, 1)`.
        discount: A number from 0, which is the Dirichlet process, up to but not 1, or a
            `BetaPrior` to learn it. Default: `BetaPrior(1, 1)`.

    Example:
        >>> import dpslice_jax as dp
        >>> process = dp.PitmanYor(alpha=1.0, discount=0.5)
        >>> draws = dp.sample_prior(0, 100, dp.families.Normal(), process=process)
        >>> round(draws.num_clusters.mean())
        21
    """

    title = "Pitman-Yor mixture"

    alpha: Parameter = None
    discount: Parameter = None

    def __post_init__(self) -> None:
        alpha = self._scalar("alpha", GammaPrior(1.0, 1.0), GammaPrior)
        discount = self._scalar("discount", BetaPrior(1.0, 1.0), BetaPrior)
        if isinstance(discount, float) and not 0 <= discount < 1:
            raise ValueError(f"discount must be at least 0 and below 1, but is {discount:g}.")
        if isinstance(alpha, float) and not is_traced(discount):
            fixed = isinstance(discount, float)
            if alpha <= -discount if fixed else alpha < 0:
                limit = f"exceed -discount, which is {0 - discount:g}" if fixed else "be at least 0"
                raise ValueError(f"alpha must {limit}, but is {alpha:g}.")

    def join_weight(self, sizes: A) -> A:
        return sizes - self.discount

    def open_weight(self, number: A) -> A:
        return self.alpha + self.discount * number

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        d = jnp.asarray(self.discount, first.dtype)
        opening = jnp.log(self.open_weight((number - 1).astype(first.dtype)))
        sizes = log_beta(first - d, second - d) - log_rising(first + second - 2 * d, d)
        return opening + sizes - lgamma(1 - d)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        alpha, d = (jnp.asarray(a, float_type()) for a in (self.alpha, self.discount))

        def terms(slots: Array) -> Array:
            opening = jnp.where(slots > 0, self.open_weight(slots.astype(d.dtype)), 1)
            return jnp.log(opening) - log_rising(tiles.take(counts, slots).astype(d.dtype) - d, d)

        of_clusters = tiles.sum_below(number, terms) - number * lgamma(1 - d)
        return of_clusters + log_urn(alpha, n)

    def draw_labels(self, uniforms: Any) -> Any:
        return urns.discounted(uniforms, self.alpha, self.discount)

    # The unoccupied weights are a Poisson process of intensity rate * x^(-1 - d) exp(-x), by
    # Pitman and Yor's (1997) Proposition 21. It is thinned from one that lacks the exponential
    # below 1 and the power above.

    def draw_rate(self, stream: Stream, number: Array) -> Array:
        d = self._positive_discount
        log_gamma = streams.log_gamma(stream, self.open_weight(number.astype(d.dtype)) / d)
        return jnp.exp(jnp.log(d) + log_gamma - lgamma(1 - d))

    def candidate(self, time: Array) -> tuple[Array, Array]:
        d, late = self._positive_discount, jnp.maximum(time - math.exp(-1), 0)
        weight = jnp.where(late > 0, jnp.exp(-jnp.log1p(d * late) / d), -jnp.log(time))
        return weight, jnp.where(late > 0, jnp.exp(-weight), weight ** (-1 - d))

    @property
    def _positive_discount(self) -> Array:
        """No float can tell the formulas at so small a discount from their limits at 0."""
        return jnp.maximum(jnp.asarray(self.discount, float_type()), 1e-20)
