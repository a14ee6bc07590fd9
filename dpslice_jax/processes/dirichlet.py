"""The Dirichlet process."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.arguments import count
from dpslice_jax._core.parameters import GammaPrior, checked
from dpslice_jax._core.types import Parameter
from dpslice_jax.processes import urns
from dpslice_jax.processes.finite_dirichlet import FiniteDirichlet
from dpslice_jax.samplers.process import A, Process
from dpslice_jax.special import log_beta, log_urn
from dpslice_jax.streams import Stream

DEFAULT_ALPHA = GammaPrior(1.0, 1.0)


@dataclasses.dataclass(frozen=True)
class DirichletProcess(Process):
    """The prior on partitions under which n points form about alpha log(1 + n / alpha) clusters.

    Args:
        alpha: The concentration: a positive number, or a `GammaPrior` to learn it.
            Default: `GammaPrior(1, 1)`.

    Example:
        >>> import dpslice_jax as dp
        >>> process = dp.DirichletProcess(alpha=2.0)
        >>> draws = dp.sample_prior(0, 100, dp.families.Normal(), process=process)
        >>> round(draws.num_clusters.mean())
        8
    """

    title = "Dirichlet process mixture"

    alpha: Parameter = None

    def __post_init__(self) -> None:
        self._scalar("alpha", DEFAULT_ALPHA, GammaPrior, positive=True)

    def join_weight(self, sizes: A) -> A:
        return sizes

    def open_weight(self, number: A) -> A:
        return self.alpha + 0 * number

    @property
    def birth_rate(self) -> Any:
        return self.alpha

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        return jnp.log(self.alpha) + log_beta(first, second)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        alpha = jnp.asarray(self.alpha)
        return (number - 1).astype(alpha.dtype) * jnp.log(alpha) + log_urn(alpha, n)

    def update(
        self, stream: Stream, current: dict[str, Array], counts: Array, number: Array, n: Array
    ) -> dict[str, Array]:
        """Escobar and West's update: given eta ~ Beta(alpha + 1, n), alpha mixes two Gammas.

        The simpler one with Beta(alpha, n) is exact too, but crawls and then underflows when
        alpha is near 0.
        """
        prior, alpha = self.alpha, current["alpha"]
        n = n.astype(alpha.dtype)
        shape = prior.shape + (number - 1).astype(alpha.dtype)
        shapes = jnp.stack([alpha + 1, n, shape, shape + 1, jnp.ones_like(n)])
        log_gamma = streams.log_gamma(stream, shapes)
        rate = prior.rate + jax.nn.softplus(log_gamma[1] - log_gamma[0])  # rate - log eta
        # The last is Exponential, and so minus the log of a uniform.
        larger = jnp.exp(log_gamma[4]) > jnp.log1p(n * rate / shape)
        return {"alpha": jnp.exp(jnp.where(larger, log_gamma[3], log_gamma[2])) / rate}

    def draw_log_kept(self, stream: Stream, number: Array) -> Array:
        return jnp.log(streams.uniform_at(stream, number)) / self.alpha

    def expected_sticks(self, log_ratio: Array, number: Array) -> Array:
        return self.alpha * log_ratio  # the mean of a Poisson

    def draw_labels(self, uniforms: Any) -> Any:
        """Point i follows each earlier point with chance 1 / (i + alpha), or opens a cluster."""
        xp, n = urns.namespace(uniforms), uniforms.shape[-1]
        index = xp.broadcast_to(xp.arange(n, dtype=np.int32), uniforms.shape)
        # Opening is rare, so it takes the small uniforms, which are the finest.
        place = uniforms * (index + self.alpha) - self.alpha
        earlier = xp.minimum(xp.clip(place, 0, n).astype(np.int32), xp.maximum(index - 1, 0))
        return urns.followed(xp.where(place < 0, index, earlier))

    def truncated(self, components: int) -> Process:
        return FiniteDirichlet.unchecked(alpha=self.alpha, components=components)


def alpha_prior(expected_clusters: float, n: int, *, shape: float = 2.0) -> GammaPrior:
    """The Gamma prior on alpha under which n rows have so many clusters on average.

    Args:
        expected_clusters: The prior mean of the number of clusters. Small clusters count too, so
            expect more clusters than groups.
        n: The number of rows.
        shape: The prior's shape. A larger one holds alpha more firmly.

    Returns:
        A `GammaPrior`, to pass as `alpha`.

    Example:
        >>> import dpslice_jax as dp
        >>> round(dp.alpha_prior(5, n=200).mean, 2)
        0.83
    """
    from scipy import optimize, special

    n, shape = count("n", n), checked("shape", shape, positive=True)
    if not 1 < (expected := checked("expected_clusters", expected_clusters)) < n:
        raise ValueError(f"expected_clusters must lie between 1 and n = {n}, but is {expected:g}.")
    quantiles = special.gammaincinv(shape, (np.arange(4096) + 0.5) / 4096)

    def excess(log_rate: float) -> float:
        alpha = quantiles / np.exp(log_rate)
        return (
            1
            + np.mean(alpha * (special.digamma(alpha + n) - special.digamma(alpha + 1)))
            - expected
        )

    low, high = -np.log(1e7 * n), 50.0  # beyond which the digammas cancel
    if excess(low) < 0:
        raise ValueError(
            f"No such prior expects {expected:g} clusters. Raise shape, or expect fewer."
        )
    return GammaPrior(shape, float(np.exp(optimize.brentq(excess, low, high))))
