"""The theorems of Franzolini and Gaffi as functions.

They bound the overhead K - H: how many empty components an iteration of the slice sampler
needs, whatever the partition. The constants are loose, so use them for checks and not to
choose a capacity. Arguments may be arrays, which broadcast.
"""

import dataclasses
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma

from dpslice_jax._core.arguments import count, generator
from dpslice_jax._core.parameters import checked
from dpslice_jax.processes import DirichletProcess

__all__ = [
    "almost_sure_constant",
    "compare_overhead",
    "constants",
    "moment_bound",
    "overhead_bound",
    "overhead_constant",
    "simulate_overhead",
    "smallest_slice_bound",
    "tail_bound",
    "truncation_error",
]

MOST_STICKS = 10**6
# A number, or an array if some argument is one.
Values: TypeAlias = float | np.ndarray


def _within(name: str, value: Any, low: float, high: float = np.inf, closed: bool = False) -> Any:
    array = np.asarray(value, float)
    if not np.all(((array >= low) if closed else (array > low)) & (array < high)):
        limit = f"{'at least' if closed else 'above'} {low}" + f" and below {high}" * (
            high < np.inf
        )
        raise ValueError(f"{name} must be {limit}, but is {value!r}.")
    return array[()]


def constants(alpha: ArrayLike) -> tuple[Values, Values]:
    """The constants B1 and B2 of the bound on the overhead.

    Args:
        alpha: The concentration.

    Returns:
        The pair (B1, B2), each of alpha's shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> [round(b) for b in bounds.constants(1.0)]
        [34, 10]
    """
    alpha, log2 = _within("alpha", alpha, 0), np.log(2)
    first = 12 * alpha + (1 + 3 * alpha * np.log(8 * np.e * (1 + alpha) ** 2) + log2) / log2
    return first, (6 * alpha + 1) / log2


def overhead_constant(alpha: ArrayLike, delta: ArrayLike) -> Values:
    """C_delta = B1 + B2 log(1 / delta).

    Args:
        alpha: The concentration.
        delta: The probability with which the bound may fail.

    Returns:
        C_delta, in the arguments' broadcast shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(bounds.overhead_constant(1.0, 0.01))
        80
    """
    first, second = constants(alpha)
    return first - second * np.log(_within("delta", delta, 0, 1))


def overhead_bound(n: ArrayLike, alpha: ArrayLike, delta: ArrayLike) -> Values:
    """C_delta log n, which K - H exceeds with probability at most delta.

    Args:
        n: The number of points, at least 2.
        alpha: The concentration.
        delta: The probability with which the bound may fail.

    Returns:
        A number of components, in the arguments' broadcast shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(bounds.overhead_bound(12_000, 1.0, 0.01))
        754
    """
    return overhead_constant(alpha, delta) * np.log(_within("n", n, 2, closed=True))


def tail_bound(n: ArrayLike, alpha: ArrayLike, overhead: ArrayLike) -> Values:
    """An exponential bound on the probability that K - H exceeds `overhead`.

    Args:
        n: The number of points, at least 2.
        alpha: The concentration.
        overhead: A number of empty components.

    Returns:
        A probability, in the arguments' broadcast shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(float(bounds.tail_bound(12_000, 1.0, 754)), 2)
        0.01
    """
    first, second = constants(alpha)
    scaled = _within("overhead", overhead, 0, closed=True) / np.log(_within("n", n, 2, closed=True))
    return np.exp(-np.maximum(scaled - first, 0) / second)


def moment_bound(alpha: ArrayLike, p: ArrayLike) -> Values:
    """A bound on the mean of ((K - H) / log n)^p that holds for every n.

    Args:
        alpha: The concentration.
        p: The order of the moment, at least 1.

    Returns:
        The bound, in the arguments' broadcast shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(bounds.moment_bound(1.0, 1))
        44
    """
    (first, second), p = constants(alpha), _within("p", p, 1, closed=True)
    return 2 ** (p - 1) * (first**p + gamma(p + 1) * second**p)


def almost_sure_constant(alpha: ArrayLike) -> Values:
    """The constant D of the almost-sure bound.

    If the delta_n below 1/2 have a finite sum, K - H exceeds D log(1 / delta_n) log n for only
    finitely many n.

    Args:
        alpha: The concentration.

    Returns:
        D, in alpha's shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(bounds.almost_sure_constant(1.0))
        59
    """
    first, second = constants(alpha)
    return first / np.log(2) + second


def smallest_slice_bound(n: ArrayLike, alpha: ArrayLike, x: ArrayLike) -> Values:
    """A bound on the probability that the smallest slice is at most x.

    Args:
        n: The number of points, at least 2.
        alpha: The concentration.
        x: A number between 0 and 1.

    Returns:
        A probability, in the arguments' broadcast shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(float(bounds.smallest_slice_bound(100, 1.0, 1e-6)), 2)
        0.15
    """
    n, x = _within("n", n, 2, closed=True), _within("x", x, 0, 1)
    return np.minimum(n * (_within("alpha", alpha, 0) + n - 1) * x * (1 - np.log(x)), 1)


def truncation_error(n: ArrayLike, alpha: ArrayLike, truncation: ArrayLike) -> Values:
    """4 n exp(-(L - 1) / alpha): the order of a truncated sampler's L1 error in the partition.

    This is Ishwaran and James's rate, as the paper quotes it. It averages over data from the
    prior, so it promises nothing for a given data set.

    Args:
        n: The number of points.
        alpha: The concentration.
        truncation: The number of components, L.

    Returns:
        The rate, in the arguments' broadcast shape.

    Example:
        >>> from dpslice_jax import bounds
        >>> round(float(bounds.truncation_error(600, 1.0, 15)), 3)
        0.002
    """
    n = _within("n", n, 1, closed=True)
    truncation = _within("truncation", truncation, 1, closed=True)
    return 4 * n * np.exp(-(truncation - 1) / _within("alpha", alpha, 0))


class Simulation(NamedTuple):
    """What `bounds.simulate_overhead` returns.

    Attributes:
        overhead: K - H, (draw,).
        smallest_slice: The least of the slice variables, (draw,).
    """

    overhead: Annotated[np.ndarray, "draw"]
    smallest_slice: Annotated[np.ndarray, "draw"]


def simulate_overhead(
    key: Any, sizes: Any, alpha: float, num_samples: int = 1000, *, discount: float = 0.0
) -> Simulation:
    """Independent draws of K - H and the smallest slice, given the sizes of the clusters.

    Args:
        key: A JAX key or an int.
        sizes: The number of points in each cluster.
        alpha: The concentration.
        num_samples: The number of draws.
        discount: Above 0, the draws are for Algorithm 2 under Pitman-Yor, where no bound holds. A
            draw that needs over a million sticks is then given as infinite.

    Returns:
        A `results.Simulation`, whose arrays are (num_samples,).

    Example:
        >>> from dpslice_jax import bounds
        >>> bounds.simulate_overhead(0, [50, 50, 50], 1.0).overhead.shape
        (1000,)
    """
    rng, draws = generator(key), count("num_samples", num_samples)
    sizes = np.atleast_1d(checked("sizes", sizes, positive=True, max_ndim=1))
    if not len(sizes) or (sizes % 1).any():
        raise ValueError("sizes must hold the number of points in each cluster, as whole numbers.")
    alpha = checked("alpha", alpha, positive=True)
    discount = _within("discount", checked("discount", discount), 0, 1, closed=True)
    lowest, total = np.full(draws, np.inf), np.zeros(draws)
    for part in np.array_split(sizes, min(len(sizes), 1 + len(sizes) * draws // 2**22)):
        weights = rng.gamma(part - discount, size=(draws, len(part)))
        # The least of m uniforms is Beta(1, m).
        least = -np.expm1(-rng.standard_exponential(weights.shape) / part)
        lowest = np.minimum(lowest, (weights * least).min(axis=1))
        total = total + weights.sum(axis=1)
    opening = alpha + discount * len(sizes)
    rest = rng.gamma(opening, size=draws)
    if discount:
        sticks = np.array([_count_sticks(rng, opening, discount, x) for x in lowest / rest])
    else:
        sticks = 1 + rng.poisson(alpha * np.log(np.maximum(rest / lowest, 1)))
    return Simulation(np.where(rest > lowest, sticks, 0), lowest / (total + rest))


def _count_sticks(rng: np.random.Generator, alpha: float, discount: float, share: float) -> float:
    """How many sticks leave no more than this share."""
    done, left = 0, 1.0
    while done < MOST_STICKS:
        turns = np.arange(done + 1, min(2 * done + 64, MOST_STICKS) + 1)
        lefts = left * np.cumprod(rng.beta(alpha + discount * turns, 1 - discount))
        if lefts[-1] <= share:
            return float(turns[np.argmax(lefts <= share)])
        done, left = turns[-1], lefts[-1]
    return np.inf


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `bounds.compare_overhead` returns. The bound uses each draw's own alpha.

    Attributes:
        mean: The mean of K - H over the run.
        quantile: Its quantile at 1 - delta.
        largest: Its maximum.
        bound: The bound's mean over the draws.
        exceeded: The share of draws above their bound, of which the theorem allows delta.
        delta: As it was given.
    """

    mean: float
    quantile: float
    largest: int
    bound: float
    exceeded: float
    delta: float


def compare_overhead(posterior: Any, delta: float = 0.01) -> Comparison:
    """Set the overhead of a run of "slice" or "collapsed_slice" beside the theorem's bound.

    Args:
        posterior: That of a run under a Dirichlet process.
        delta: The probability with which the bound may fail.

    Returns:
        A `results.Comparison`.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.bounds.compare_overhead(dp.sample(0, dp.datasets.faithful())).exceeded
        0.0
    """
    if posterior.method not in ("slice", "collapsed_slice"):
        raise ValueError(
            f"The bound is for the slice samplers, but this run used {posterior.method!r}. "
            "Sample with method='slice'."
        )
    if not isinstance(process := posterior._fit.draws.process, DirichletProcess):
        raise ValueError(
            f"The bound is for the Dirichlet process, but this run used {type(process).__name__}. "
            "Its overhead is posterior.num_components - posterior.num_clusters."
        )
    overhead = posterior.num_components - posterior.num_clusters
    alpha = np.maximum(posterior.alpha, np.finfo(np.float32).tiny)  # a learned one may underflow
    bound = overhead_bound(posterior.labels.shape[2], alpha, delta)
    return Comparison(
        float(overhead.mean()),
        float(np.quantile(overhead, 1 - delta)),
        int(overhead.max()),
        float(np.mean(bound)),
        float(np.mean(overhead > bound)),
        delta,
    )
