"""A finite mixture whose number of components has a prior (Miller and Harrison 2018)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln, logsumexp

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.arguments import count
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import GammaPrior, checked, is_traced
from dpslice_jax._core.types import Parameter, float_type
from dpslice_jax.processes import urns
from dpslice_jax.processes.finite_dirichlet import BINDING_SHARE
from dpslice_jax.samplers.process import A, Process, TruncationWarning
from dpslice_jax.special import lgamma, log_beta, log_rising, log_urn
from dpslice_jax.streams import Stream

SIZE = "mixture_size"
# M - 1 is beta-negative-binomial (1, 4, 3), as Frühwirth-Schnatter, Malsiner-Walli and Grün (2021)
# advise, given that M is at most 128. The condition leaves out about one part in a million.
DEFAULT_SIZES = 1 / np.prod(np.arange(1.0, 129)[:, None] + np.arange(2, 7), axis=1)
DEFAULT_SIZES /= DEFAULT_SIZES.sum()
NEAR_THE_END = 0.95


@dataclasses.dataclass(frozen=True)
class FiniteMixture(Process):
    """M components with weights Dirichlet(concentration), where M is unknown.

    If the data comes from finitely many of the family's clusters, the posterior of M settles on
    their number. `posterior.mixture_size` has its draws, empty components included.

    Args:
        size_prior: P(M = 1), P(M = 2) and so on, up to a factor. Default: 0.57, 0.21, 0.10, 0.05
            and on to M = 128, in proportion to 1 / ((M + 2) (M + 3) ... (M + 6)).
        concentration: Of each component: a positive number, or a `GammaPrior` to learn it. At 1
            all weights are equally likely, and a smaller one allows tiny components.

    Example:
        >>> import dpslice_jax as dp
        >>> process = dp.FiniteMixture(size_prior=[0.5, 0.3, 0.2])
        >>> draws = dp.sample_prior(0, 100, dp.families.Normal(), process=process)
        >>> int(draws.num_clusters.max())
        3
    """

    title = "finite mixture"

    size_prior: Parameter = None
    concentration: Parameter = 1.0
    # M, where it is given. The urn's weights need it, and `log_prior` sums it out.
    mixture_size: Parameter = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self._scalar("concentration", 1.0, GammaPrior, positive=True)
        given = DEFAULT_SIZES if self.size_prior is None else self.size_prior
        chances = checked("size_prior", given, negative=False, max_ndim=1)
        if np.ndim(chances) != 1 or not (is_traced(chances) or chances.any()):
            raise ValueError(
                f"size_prior must list P(M = 1), P(M = 2) and so on, such as [0.5, 0.3, 0.2], but "
                f"is {given!r}. For exactly 3 components give [0, 0, 1]."
            )
        count("the length of size_prior", len(chances))
        chances = chances if is_traced(chances) else np.trim_zeros(chances / chances.max(), "b")
        vars(self)["size_prior"] = chances / chances.sum()

    @classmethod
    def unchecked(cls, **fields: Any) -> "FiniteMixture":
        return super().unchecked(**{SIZE: None} | fields)

    @property
    def alpha(self) -> Parameter:
        return self.concentration

    @property
    def most_clusters(self) -> int:
        return len(self.size_prior)

    def starting_values(self) -> dict[str, Any]:
        return super().starting_values() | {SIZE: np.int32(self.most_clusters)}

    def join_weight(self, sizes: A) -> A:
        return sizes + self.concentration

    def open_weight(self, number: A) -> A:
        free = self.mixture_size.astype(number.dtype) - number
        return self.concentration * free * (free > 0).astype(number.dtype)

    def log_chance_of_new(self, number: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """With M summed out, since a spare component may be too rare for any draw to have one."""
        chances = np.atleast_2d(np.asarray(self.size_prior, float))
        sizes, each = np.arange(1, chances.shape[1] + 1), np.reshape(self.concentration, (-1, 1))
        spare = sizes - number[:, None]
        total = occupied[:, None] + each * np.maximum(spare, 0)  # n + concentration * M
        with np.errstate(divide="ignore"):
            logs = np.log(chances * (spare >= 0)) + gammaln(sizes + 1)
            logs = logs - gammaln(np.maximum(spare, 0) + 1) + gammaln(each * sizes) - gammaln(total)
            opening = logs + np.log(each * np.maximum(spare, 0) / total)
            return logsumexp(opening, axis=1) - logsumexp(logs, axis=1)

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        opening = jnp.log(self.open_weight((number - 1).astype(first.dtype)))
        return opening + _log_split_sizes(first, second, self.concentration)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        each = jnp.asarray(self.concentration, float_type())

        def terms(slots: Array) -> Array:
            return -log_urn(each, tiles.take(counts, slots))

        of_clusters = tiles.sum_below(number, terms) + number * jnp.log(each)
        return of_clusters + jax.nn.logsumexp(self._log_sizes(number[None], n))

    def update(
        self, stream: Stream, current: dict[str, Array], counts: Array, number: Array, n: Array
    ) -> dict[str, Array]:
        for_concentration, for_size = stream.split(2)
        moved = super().update(for_concentration, current, counts, number, n)
        return moved | {SIZE: self.replace(**moved).draw_size(for_size, number, n)}

    def draw_size(self, stream: Stream, number: Array, n: Array) -> Array:
        """M given H. The sum runs from the largest down, since uniforms are finest near 0."""
        running = jnp.cumsum(jax.nn.softmax(self._log_sizes(number[None], n)[0])[::-1])
        skipped = jnp.sum(running < streams.uniform(stream) * running[-1], dtype=jnp.int32)
        # A chain that the user started with too many clusters opens none until it has fewer.
        return jnp.maximum(self.most_clusters - skipped, number)

    def for_moves(self, n: Array) -> Process:
        """Given M, a cluster could split only in the rare iteration that has a spare component."""
        logs = jax.nn.logsumexp(self._log_sizes(jnp.arange(self.most_clusters + 1), n), axis=1)
        ratios = jnp.where(logs[1:] > -jnp.inf, logs[1:] - logs[:-1], -jnp.inf)
        openings = jnp.append(jnp.log(self.concentration) + ratios, -jnp.inf)
        return _SummedOut.unchecked(alpha=self.concentration, log_openings=openings)

    def review(self, traces: dict[str, np.ndarray], n: int) -> None:
        """A list of the user's own ends where they meant it to."""
        most, given = len(DEFAULT_SIZES), self.size_prior
        if np.shape(given) != (most,) or not np.allclose(given, DEFAULT_SIZES, atol=0):
            return
        # M's posterior is wide, so it is cut short well before a large share sits on the very end.
        if (share := np.mean(traces[SIZE] > NEAR_THE_END * most)) >= BINDING_SHARE:
            warn(
                f"{share:.0%} of the draws of the mixture's size are at or near {most}, where the "
                "default size_prior ends. Carry it on, with size_prior=[1 / math.prod(range(m + 2, "
                "m + 7)) for m in range(1, 1001)], or use a process with no end, such as "
                "dp.PitmanYor().",
                TruncationWarning,
            )

    def draw_partitions(
        self, rng: np.random.Generator, draws: int, n: int, sites: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        sizes = self._prior_size(rng.random((draws, 1)))
        labels, drawn = Process.draw_partitions(self.replace(mixture_size=sizes), rng, draws, n)
        return labels, drawn | {SIZE: sizes[:, 0]}

    def draw_labels(self, uniforms: Any) -> Any:
        size = self.mixture_size
        # The first point always opens a cluster, so its uniform is spare.
        size = self._prior_size(uniforms[..., :1]) if size is None else size
        return urns.discounted(uniforms, self.concentration * size, -self.concentration)

    def _prior_size(self, uniforms: Any) -> Any:
        running = self.size_prior.cumsum()
        found = urns.namespace(uniforms).searchsorted(running, (1 - uniforms) * running[-1])
        return found.astype(np.int32) + 1

    def _log_sizes(self, numbers: Array, n: Array) -> Array:
        """The log chance of each M together with a partition into so many clusters, (numbers, M),
        less the terms of the clusters' sizes."""
        most, dtype = self.most_clusters, float_type()
        sizes = np.arange(1, most + 1, dtype=np.int32)
        total = self.concentration * sizes.astype(dtype)
        log_factorials = np.append(0, np.cumsum(np.log(sizes))).astype(dtype)
        possible = jnp.asarray(self.size_prior) > 0
        of_size = jnp.log(jnp.where(possible, self.size_prior, 1)) + log_factorials[1:]
        of_size += log_urn(total, n) - jnp.log(total)
        empty = sizes[None] - numbers[:, None]
        logs = of_size[None] - tiles.take(log_factorials, empty)
        return jnp.where((empty >= 0) & possible[None], logs, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class _SummedOut(Process):
    """The urn with M summed out, for one number of points."""

    alpha: Parameter
    log_openings: Parameter  # by the number of clusters

    def join_weight(self, sizes: A) -> A:
        return sizes + self.alpha

    def open_weight(self, number: Any) -> Any:
        return jnp.exp(self.log_open_weight(number))

    def log_open_weight(self, number: Array) -> Array:
        return tiles.take(self.log_openings, number.astype(jnp.int32))

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        opening = tiles.take(self.log_openings, number - 1)
        return opening + _log_split_sizes(first, second, self.alpha)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        raise NotImplementedError("Only the moves use this urn.")


def _log_split_sizes(first: Array, second: Array, each: Array) -> Array:
    each = jnp.asarray(each, first.dtype)
    sizes = log_beta(first + each, second + each) + log_rising(first + second + each, each)
    return sizes - lgamma(each + 1)
