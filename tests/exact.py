"""Exact posteriors by enumeration, and tests against them at Monte Carlo error.

Nothing here uses the package: the marginal likelihoods are written again with SciPy.
"""

import functools

import numpy as np
from scipy import integrate, special, stats

NEAL = np.array([-1.48, -1.40, -1.16, -1.08, -1.02, 0.14, 0.51, 0.53, 0.78])
LINE = np.array([-1.3, -0.9, 0.1, 0.4, 1.8, 2.6])
PLANE = np.array([[-1.3, 0.2], [-0.9, -0.6], [0.1, 1.0], [0.4, 0.7], [1.8, -0.4], [2.2, 1.5]])
# The chance that a right sampler fails one comparison.
FALSE_ALARM = 1e-4


@functools.cache
def partitions(n):
    """Every partition of n points, labelled in order of appearance."""
    found = [[0]]
    for _ in range(n - 1):
        found = [[*p, k] for p in found for k in range(max(p) + 2)]
    return np.array(found)


def known_variance(variance, prior_mean, prior_variance):
    def log_marginal(y):
        covariance = variance * np.eye(len(y)) + prior_variance
        return stats.multivariate_normal(np.full(len(y), prior_mean), covariance).logpdf(y)

    return log_marginal


def normal(prior_mean, kappa, shape, scale):
    def log_marginal(y):
        spread = scale / shape * (np.eye(len(y)) + 1 / kappa)
        return stats.multivariate_t(np.full(len(y), prior_mean), spread, df=2 * shape).logpdf(y)

    return log_marginal


def diagonal(prior_mean, kappa, shape, scale):
    columns = [normal(m, kappa, shape, s) for m, s in zip(prior_mean, scale, strict=True)]
    return lambda y: sum(f(column) for f, column in zip(columns, y.T, strict=True))


def multivariate(prior_mean, kappa, df, scale, rounding=0.0):
    def log_marginal(y):
        n, d = y.shape[-2:]
        gap = y - prior_mean
        updated = (
            scale
            + gap.swapaxes(-1, -2) @ np.linalg.inv(np.eye(n) + 1 / kappa) @ gap
            + n * np.array(rounding)
        )
        return (
            special.multigammaln((df + n) / 2, d)
            - special.multigammaln(df / 2, d)
            + df / 2 * np.linalg.slogdet(scale)[1]
            - (df + n) / 2 * np.linalg.slogdet(updated)[1]
            + d / 2 * np.log(kappa / (kappa + n))
            - n * d / 2 * np.log(np.pi)
        )

    return log_marginal


def poisson(shape, rate):
    def log_marginal(y):
        total = shape + y.sum(axis=0)
        each = shape * np.log(rate) - total * np.log(rate + len(y))
        each += special.gammaln(total) - special.gammaln(shape)
        return each.sum() - special.gammaln(y + 1).sum()

    return log_marginal


def bernoulli(a, b):
    return lambda y: np.sum(special.betaln(a + y.sum(0), b + (1 - y).sum(0)) - special.betaln(a, b))


def multinomial(concentration):
    def log_marginal(y):
        before = concentration + np.cumsum(y, axis=0) - y
        return stats.dirichlet_multinomial.logpmf(y, before, y.sum(axis=1)).sum()

    return log_marginal


def categorical(concentration, levels):
    def log_marginal(y):
        return sum(
            multinomial(concentration)((column[:, None] == np.array(own)).astype(int))
            for column, own in zip(y.T, levels, strict=True)
        )

    return log_marginal


def regression(prior_mean, kappa, shape, scale, intercept=True):
    """The last column is y."""

    def log_marginal(rows):
        x = np.column_stack([np.ones(len(rows))] * intercept + [rows[:, :-1]])
        spread = scale / shape * (np.eye(len(x)) + x @ x.T / kappa)
        return stats.multivariate_t(x @ prior_mean, spread, df=2 * shape).logpdf(rows[:, -1])

    return log_marginal


def by_column(*log_marginals):
    """Of independent columns with missing values, from each column's for (m, 1) values."""

    def log_marginal(y):
        seen = [column[~np.isnan(column), None] for column in y.T]
        return sum(f(own) for f, own in zip(log_marginals, seen, strict=True) if len(own))

    return log_marginal


def whole_rows(log_marginal):
    """Of rows that are complete or say nothing."""
    return lambda y: log_marginal(y[seen]) if (seen := ~np.isnan(y).any(axis=1)).any() else 0.0


def multivariate_with_missing(prior_mean, kappa, df, scale, rounding=0.0, factor=None):
    """The complete data's marginal, times `factor` of it, integrated over up to 3 missing cells."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    nodes, weights = np.tan(nodes * np.pi / 2), weights * np.pi / 2 / np.cos(nodes * np.pi / 2) ** 2
    complete = multivariate(prior_mean, kappa, df, scale, rounding)

    def log_marginal(y):
        y = y[~np.isnan(y).all(axis=1)]
        if not len(y):
            return 0.0
        missing = np.isnan(y)
        count = missing.sum()
        index = np.indices([len(nodes)] * count).reshape(count, len(nodes) ** count).T
        filled = np.tile(y, (len(index), 1, 1))
        filled[:, missing] = 1.5 * nodes[index]
        volumes = np.prod(1.5 * weights[index], axis=1) * (factor(filled) if factor else 1)
        return special.logsumexp(complete(filled), b=volumes)

    return log_marginal


def binomial(a, b):
    """Of rows of successes and trials."""

    def log_marginal(rows):
        y, trials = rows.T
        ways = np.log(special.comb(trials, y)).sum()
        return ways + special.betaln(a + y.sum(), b + (trials - y).sum()) - special.betaln(a, b)

    return whole_rows(log_marginal)


def exposed(shape, rate):
    """Of rows of counts and exposures, as a chain of negative binomials."""

    def log_marginal(rows):
        (y, exposure), (events, exposed) = rows.T, (np.cumsum(rows, axis=0) - rows).T
        chance = (rate + exposed) / (rate + exposed + exposure)
        return stats.nbinom.logpmf(y, shape + events, chance).sum()

    return whole_rows(log_marginal)


def with_errors(variance, prior_mean, prior_variance):
    """Of rows of estimates and standard errors."""
    return whole_rows(
        lambda y: known_variance(variance + y[:, 1] ** 2, prior_mean, prior_variance)(y[:, 0])
    )


def block_model(adjacency, a, b):
    """The log marginal likelihood of a network under each of `partitions(n)`."""
    first, second = np.triu_indices(len(adjacency), 1)
    found = []
    for p in partitions(len(adjacency)):
        pair = np.minimum(p[first], p[second]) * len(p) + np.maximum(p[first], p[second])
        edges, pairs = np.bincount(pair, adjacency[first, second]), np.bincount(pair)
        found.append(np.sum(special.betaln(a + edges, b + pairs - edges) - special.betaln(a, b)))
    return np.array(found)


def alpha_integral(n, h, prior, power=0):
    """E[alpha^(h + power) Gamma(alpha) / Gamma(alpha + n)] under a Gamma prior."""

    def integrand(a):
        density = stats.gamma.pdf(a, prior.shape, scale=1 / prior.rate)
        return a ** (h + power) / special.poch(a, n) * density

    return integrate.quad(integrand, 0, np.inf, epsabs=0)[0]


def dp_prior(n, alpha):
    """The log prior of a partition, from its sizes. Alpha is a number or has a Gamma prior."""
    if np.isscalar(alpha):
        factor = [alpha**h / special.poch(alpha, n) for h in range(1, n + 1)]
    else:
        factor = [alpha_integral(n, h, alpha) for h in range(1, n + 1)]
    return lambda sizes: np.log(factor[len(sizes) - 1]) + special.gammaln(sizes).sum()


def finite_prior(n, prior, truncation):
    """The same for weights Dirichlet(alpha / L), with a Gamma prior on alpha."""

    @functools.cache
    def log_prior(*sizes):
        def integrand(a):
            density = stats.gamma.pdf(a, prior.shape, scale=1 / prior.rate)
            return special.poch(a / truncation, sizes).prod() / special.poch(a, n) * density

        ways = special.perm(truncation, len(sizes))
        return np.log(ways * integrate.quad(integrand, 0, np.inf, epsabs=0)[0]) if ways else -np.inf

    return lambda sizes: log_prior(*sorted(sizes))


def log_joint(data, log_marginal, log_prior):
    """Of the data with each of `partitions(n)`."""
    block = functools.cache(lambda members: log_marginal(data[list(members)]))
    return np.array(
        [
            log_prior(np.bincount(p)) + sum(block(tuple(np.flatnonzero(p == k))) for k in set(p))
            for p in partitions(len(data))
        ]
    )


def posterior(data, log_marginal, log_prior):
    """The probability of each of `partitions(n)`."""
    return special.softmax(log_joint(data, log_marginal, log_prior))


def _pair_code(labels):
    first, second = np.triu_indices(labels.shape[-1], 1)
    together = labels[..., first] == labels[..., second]
    return together, together @ (1 << np.arange(len(first)))


def _events(labels, likeliest):
    """Which pairs are together, how many clusters there are, and which partition it is."""
    together, code = _pair_code(labels)
    clusters = 1 + (np.diff(np.sort(labels), axis=-1) > 0).sum(axis=-1, keepdims=True)
    sizes = np.arange(1, labels.shape[-1] + 1)
    return np.concatenate([together, clusters == sizes, code[..., None] == likeliest], axis=-1)


def matches(labels, probabilities):
    """Whether label draws, (chain, draw, n), fit the probabilities of all partitions."""
    every = partitions(labels.shape[-1])
    likeliest = _pair_code(every[np.argsort(-probabilities)[:203]])[1]
    expected = probabilities @ _events(every, likeliest)
    # Rarer events have too few visits in a batch for the t distribution to hold.
    common = np.minimum(expected, 1 - expected) * labels[..., 0].size > 400
    assert common.sum() >= 10, "too few draws to test anything"
    return has_mean(_events(labels, likeliest)[..., common], expected[common])


def by_quadrature(weights, log_joints):
    """The posterior over (node, partition), from each node's `log_joint`."""
    return special.softmax(np.log(weights)[:, None] + np.array([*log_joints]))


def has_mean(values, expected):
    """Whether chains, (chain, draw, ...), have these means. Errors come from batch means."""
    batches = np.array_split(values, -(-64 // len(values)), axis=1)
    return averages_to(np.concatenate([batch.mean(axis=1) for batch in batches]), expected)


def averages_to(values, expected, false_alarm=FALSE_ALARM):
    """Whether independent values, (replicate, ...), have these means, with Bonferroni's bound."""
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    limit = stats.t.isf(false_alarm / 2 / np.size(error), len(values) - 1)
    return bool(np.all(np.abs(values.mean(axis=0) - expected) <= limit * error))


def crp(rng, n, alpha):
    """A partition from the Chinese restaurant process."""
    labels, clusters = np.zeros(n, np.int32), 1
    for i, u in enumerate(rng.random(n - 1), start=1):
        seat = int(u * (i + alpha))
        labels[i] = labels[seat] if seat < i else clusters
        clusters += seat >= i
    return labels
