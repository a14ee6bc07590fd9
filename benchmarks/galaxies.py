"""Richardson and Green's (1997) posterior of the number of components, beside a second sampler.

Run: python -m benchmarks.galaxies

Ours is the example of docs/number-of-clusters.md, run for longer. The other is the telescoping
sampler of Frühwirth-Schnatter, Malsiner-Walli and Grün (2021), which uses nothing of the library.
"""

import re
from pathlib import Path

import numpy as np
from scipy.special import gammaln

import dpslice_jax as dp
from benchmarks.common import header, row
from examples.figures import examples_of

SIZES = np.arange(1, 31)
PUBLISHED = 0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040  # of 3 to 10 components


def ours():
    page = Path(__file__).parents[1] / "docs/number-of-clusters.md"
    (code,) = [own for own in examples_of(page) if "num_chains=" in own]
    code, names = re.sub(r"num_chains=\d+", "num_chains=16, progress_bar=False", code), {}
    exec(code, names)
    return names["posterior"].mixture_size


def telescoping(y, chains=64, iterations=50_000):
    rng, n, middle, spread = np.random.default_rng(0), len(y), (y.min() + y.max()) / 2, np.ptp(y)
    labels, precision = rng.integers(6, size=(chains, n)), np.ones((chains, 30))
    offsets, trace = 30 * np.arange(chains)[:, None], []

    def total(values):
        terms = np.broadcast_to(values, labels.shape).ravel()
        return np.bincount((labels + offsets).ravel(), terms, 30 * chains).reshape(chains, 30)

    def choose(odds):
        ends = odds.cumsum(axis=-1)
        return np.sum(ends < rng.random((*odds.shape[:-1], 1)) * ends[..., -1:], axis=-1)

    for _ in range(iterations):
        order = np.argsort(total(1) == 0, axis=1, kind="stable")  # the occupied ones first
        labels = np.take_along_axis(np.argsort(order, axis=1), labels, 1)
        precision, counts = np.take_along_axis(precision, order, 1), total(1)
        number = np.count_nonzero(counts, axis=1)[:, None]
        rate = rng.gamma(0.2 + 2 * number)
        rate /= 10 / spread**2 + np.sum(precision * (counts > 0), axis=1, keepdims=True)
        exactness = counts * precision + spread**-2
        mean = rng.normal((total(y) * precision + middle / spread**2) / exactness, exactness**-0.5)
        squares = total((y - np.take_along_axis(mean, labels, 1)) ** 2)
        precision = rng.gamma(2 + counts / 2) / (rate + squares / 2)
        # Gamma(0) is infinite, which rules out fewer components than clusters.
        logs = gammaln(SIZES + 1) - gammaln(np.maximum(SIZES - number + 1, 0))
        logs += gammaln(SIZES) - gammaln(SIZES + n)
        trace.append(size := 1 + choose(np.exp(logs - logs.max(axis=1, keepdims=True))))
        peaks = rng.gamma(1 + counts) * (size[:, None] >= SIZES) * np.sqrt(precision)
        peak, centre, width = (a[:, None, : size.max()] for a in (peaks, mean, precision))
        labels = choose(peak * np.exp(-width / 2 * (y[:, None] - centre) ** 2))
    return np.transpose(trace)[:, iterations // 10 :]


def main():
    header("components", *range(3, 11), "largest standard error")
    row("published", *(f"{p:.3f}" for p in PUBLISHED), "")
    for name, run in {
        "telescoping": lambda: telescoping(dp.datasets.galaxies().data),
        "ours": ours,
    }.items():
        shares = np.mean(run()[..., None] == np.arange(3, 11), axis=1)
        error = shares.std(axis=0, ddof=1).max() / np.sqrt(len(shares))
        row(name, *(f"{p:.3f}" for p in shares.mean(axis=0)), f"{error:.3f}")


if __name__ == "__main__":
    main()
