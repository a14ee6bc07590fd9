"""Tiny tables with latent cells, and their posteriors by enumeration.

A cluster's marginal likelihood is integrated over its atom, on Sobol's points. Each row's
likelihood under an atom is a closed form or a quadrature in SciPy, and uses nothing of the package.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families
from tests import exact

NAN, INF = np.nan, np.inf
MEAN, KAPPA, DF, SCALE = np.array([0.3, 0.0]), 0.5, 5.0, np.array([[1.6, 1.0], [1.0, 1.2]])
CUTS = (-0.6, 0.5)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


class Case(NamedTuple):
    frame: pd.DataFrame
    family: Any
    observed_as: Any
    likelihoods: Any  # () -> (atoms, rows)

    @property
    def plain(self):
        """The modelled columns, as if they were exact."""
        return self.frame[[name for name in self.frame if name in ("x", "y", "arm", "se")]]


def uniforms(count):
    return stats.qmc.Sobol(count, seed=0).random_base2(16).T


@functools.cache
def full_atoms():
    """From the Normal-inverse-Wishart, by Bartlett's decomposition."""
    u = uniforms(5)
    factor = np.zeros((u.shape[1], 2, 2))
    factor[:, 0, 0], factor[:, 1, 1] = np.sqrt(special.chdtri([[DF], [DF - 1]], u[:2]))
    factor[:, 1, 0] = special.ndtri(u[2])
    factor = np.linalg.cholesky(np.linalg.inv(SCALE)) @ factor
    covariance = np.linalg.inv(factor @ factor.swapaxes(1, 2))
    shift = np.linalg.cholesky(covariance / KAPPA) @ special.ndtri(u[3:]).T[..., None]
    return MEAN + shift[..., 0], covariance


def diagonal_atoms(shape=2.0, scale=0.7):
    u = uniforms(4)
    variance = scale / special.gammaincinv(shape, u[:2].T)
    mean = MEAN + np.sqrt(variance / KAPPA) * special.ndtri(u[2:].T)
    return mean, variance[:, None] * np.eye(2)


def of_one(mean, variance, low, high):
    if np.isnan(low):
        return np.ones_like(mean)
    law = stats.norm(mean, np.sqrt(variance))
    return law.pdf(low) if low == high else law.cdf(high) - law.cdf(low)


def of_two(mean, covariance, low, high, error=(0, 0)):
    """A row of two cells. Each is exact, within bounds, or missing."""
    order = [1, 0] if np.isnan(low[1]) or low[1] == high[1] else [0, 1]
    covariance = (covariance + np.diag(np.square(error)))[:, order][:, :, order]
    (m, other), (a, c), (b, e) = mean[:, order].T, np.take(low, order), np.take(high, order)
    variance, slope = covariance[:, 0, 0], covariance[:, 0, 1] / covariance[:, 0, 0]
    if np.isnan(a):
        return of_one(other, covariance[:, 1, 1], c, e)
    left, first = covariance[:, 1, 1] - slope**2 * variance, of_one(m, variance, a, b)
    if a == b:
        return first * of_one(other + slope * (a - m), left, c, e)
    start = special.ndtr((a - m) / np.sqrt(variance))
    z = special.ndtri((start + first * (NODES[:, None] + 1) / 2).clip(1e-15, 1 - 1e-15))
    return first * (WEIGHTS / 2 @ of_one(other + slope * np.sqrt(variance) * z, left, c, e))


def of_rows(atoms, low, high, errors=None):
    errors = np.zeros(np.shape(low)) if errors is None else errors
    return np.column_stack([of_two(*atoms, *row) for row in zip(low, high, errors, strict=True)])


def of_student(rows, tail_df):
    (mean, scale), found = full_atoms(), []
    for row in rows:
        seen = ~np.isnan(row)
        offset, own, d = (row - mean)[:, seen], scale[:, seen][:, :, seen], seen.sum()
        squares = np.sum(offset * np.linalg.solve(own, offset[..., None])[..., 0], axis=1)
        peak = special.poch(tail_df / 2, d / 2) / (np.pi * tail_df) ** (d / 2)
        tail = (1 + squares / tail_df) ** (-(tail_df + d) / 2)
        found.append(peak * tail / np.sqrt(np.linalg.det(own)))
    return np.column_stack(found)


def bounded(family, atoms, x, y, x_errors=None):
    """Each cell is a number, or a pair of bounds."""
    ends = np.array([[np.broadcast_to(cell, 2) for cell in column] for column in (x, y)], float)
    frame, observed_as = pd.DataFrame(), {}
    for name, (low, high) in zip("xy", ends.swapaxes(1, 2), strict=True):
        frame[name] = np.where(low == -INF, high, low)
        if (np.isfinite(high - low) & (low < high)).any():
            frame[name], frame[f"{name}_high"] = low, high
            observed_as[name] = dp.Censored(upper=f"{name}_high")
        elif (low < high).any():
            frame[f"{name}_under"], frame[f"{name}_over"] = low == -INF, high == INF
            observed_as[name] = dp.Censored(left=f"{name}_under", right=f"{name}_over")
    errors = None
    if x_errors:
        frame["x_se"], observed_as["x"] = x_errors, dp.WithError("x_se")
        errors = np.column_stack([x_errors, np.zeros(len(x))])
    return Case(frame, family, observed_as, lambda: of_rows(atoms(), *ends.T, errors))


def _regression():
    x, y = np.array([-1.0, 0.5, 1.5, -0.3, 1.0, 0.2]), np.array([-1.2, 0.0, 1.9, 0.1, -1.0, NAN])
    text, alive = np.array(list("ababab")), np.array([0, 1, 0, 1, 1, 0])

    def likelihoods():
        u = uniforms(4)
        variance = 0.7 / special.gammaincinv(2.0, u[0])
        lines = np.sqrt(variance / KAPPA) * special.ndtri(u[1:])
        means = np.column_stack([np.ones(6), x, text == "b"]) @ lines
        rows = zip(means, y, np.where(alive, INF, y), strict=True)
        return np.column_stack([of_one(mean, variance, *ends) for mean, *ends in rows])

    frame = pd.DataFrame({"x": x, "arm": text, "y": y, "alive": alive})
    family = families.LinearRegression(0.0, KAPPA, 2.0, 0.7)
    return Case(frame, family, {"y": dp.Censored(right="alive")}, likelihoods)


def _known():
    y, se = np.array([-1.3, 0.9, 0.1, 0.4, 1.8, 0.5]), np.array([0.1, 1.0, 0.5, 0.2, 0.3, 0.8])
    under = np.array([0, 1, 0, 1, 0, 0])

    def likelihoods():
        mean, rows = (
            1.5 * special.ndtri(uniforms(1)[0]),
            zip(se, np.where(under, -INF, y), y, strict=True),
        )
        return np.column_stack([of_one(mean, 0.3 + error**2, *ends) for error, *ends in rows])

    family = families.KnownVarianceNormal(0.3, 0.0, 1.5**2, standard_error="se")
    frame = pd.DataFrame({"se": se, "under": under, "y": y})
    return Case(frame, family, {"y": dp.Censored(left="under")}, likelihoods)


def _ordinal():
    levels = np.array([[0, 0], [0, 1], [2, 2], [1, NAN], [2, 1], [0, 2]])
    ends, codes = np.array([-INF, *CUTS, INF, NAN, NAN]), np.nan_to_num(levels, nan=4).astype(int)
    way = dp.Ordinal([0, 1, 2], cutpoints=CUTS)
    frame = pd.DataFrame(levels, columns=["x", "y"])
    return Case(
        frame,
        FULL,
        {"x": way, "y": way},
        lambda: of_rows(full_atoms(), ends[codes], ends[codes + 1]),
    )


FULL = families.MultivariateNormal(MEAN, KAPPA, DF, SCALE)
HEAVY = np.array([[-1.3, 0.2], [-0.9, -0.6], [0.1, NAN], [0.4, 0.7], [4.5, -2.4], [2.2, 1.5]])
_X, _ERRORS = [-1.3, -0.9, 0.1, NAN, 1.8, 2.2], [1.5, 0, 0.4, 0, 2.0, 1.0]
_Y = [(-1.0, INF), -0.6, (-INF, 1.0), (0.0, INF), -0.4, (-0.5, INF)]
CASES = {
    "diagonal": bounded(
        families.DiagonalNormal(MEAN, KAPPA, 2.0, 0.7), diagonal_atoms, _X, _Y, _ERRORS
    ),
    "known": _known(),
    "regression": _regression(),
    "one-censored": bounded(FULL, full_atoms, _X, _Y),
    "both-censored": bounded(
        FULL, full_atoms, [(-INF, 0.5), -0.9, (-1.5, 0.2), NAN, 1.8, 2.2], [*_Y[:5], 1.5]
    ),
    "errors": bounded(FULL, full_atoms, _X, _Y, _ERRORS),
    "ordinal": _ordinal(),
    "student": Case(
        pd.DataFrame(HEAVY, columns=["x", "y"]),
        families.StudentT(2.0, prior_mean=MEAN, kappa=KAPPA, df=DF, scale=SCALE),
        None,
        lambda: of_student(HEAVY, 2.0),
    ),
}


@functools.cache
def likelihoods(name):
    return CASES[name].likelihoods()


def log_marginal_of(each):
    return lambda rows: np.log(each[:, rows].prod(axis=1).mean())


@functools.cache
def truth(name):
    rows = np.arange(len(CASES[name].frame))
    prior = exact.dp_prior(len(rows), 1.0)
    return exact.posterior(rows, log_marginal_of(likelihoods(name)), prior)


@functools.cache
def run(name, **options):
    frame, family, observed_as, _ = CASES[name]
    options = {"num_warmup": 200, "num_samples": 8000} | options
    options = options if "process" in options else {"alpha": 1.0} | options
    return dp.sample(0, frame, family, observed_as=observed_as, **options)
