"""A scikit-learn estimator."""

from typing import Any, Self

import numpy as np

from dpslice_jax import families
from dpslice_jax._core.arguments import count
from dpslice_jax._core.optional import require
from dpslice_jax._core.partitions import size_cost
from dpslice_jax.api.sample import sample
from dpslice_jax.data.tables import Table
from dpslice_jax.inference.model import refuse_sites
from dpslice_jax.posterior import clustering
from dpslice_jax.posterior.densities import predictive_law
from dpslice_jax.posterior.prediction import log_joint
from dpslice_jax.posterior.predictive import normalised
from dpslice_jax.samplers.process import Process

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, DensityMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["DirichletProcessMixture"]

# The attributes whose other axes run over the columns.
_BY_COMPONENT = "means_", "covariances_", "precisions_", "precisions_cholesky_"
_BY_COLUMN = "mean_prior_", "covariance_prior_"


class DirichletProcessMixture(DensityMixin, BaseEstimator):
    """A Gaussian mixture that learns how many clusters it has, by exact MCMC.

    It can stand in for `BayesianGaussianMixture`, and needs no `n_components`. Its
    components are the clusters of the posterior's point estimate, largest first. Densities
    and predictions average over the whole posterior. NaN is a missing value, which is summed out.

    Args:
        covariance_type: "full", "diag", or "auto" for the rule of `dp.sample`.
        family: A Normal family to use in place of `covariance_type`.
        loss: The loss of the point estimate, "vi" or "binder".
        random_state: An int, a `RandomState` or None, as elsewhere in scikit-learn.
        keep_labels: As for `dp.sample`. The default is smaller here, since predictions cost in
            proportion to it.
        alpha, process, split_merge, init, progress: As for `dp.sample`.
        num_chains, num_warmup, num_samples, thin, target_ess, max_iterations, until: The same.

    Attributes:
        posterior_: The `Posterior`, which has the uncertainty of everything below.
        converged_: Whether the chains have.
        labels_: The point estimate, (n,). On a boundary it may differ from `predict(X)`,
            which treats each row as new.
        n_components_: How many clusters it has.
        weights_: Their weights, (components,), which sum to 1.
        means_: Their means, (components, d). Here and below, a column with no values has NaN.
        covariances_: Their covariances, (components, d, d), or (components, d) for "diag".
        precisions_: Their inverses.
        precisions_cholesky_: Each upper triangular U, where U @ U.T is the precision.
        n_iter_: The iterations of each chain.
        weight_concentration_prior_: The posterior mean of alpha.
        mean_prior_: The base measure's mean, (d,).
        mean_precision_prior_: The base measure's kappa.
        mean_precision_: That plus each component's size.
        degrees_of_freedom_prior_: The base measure's df.
        degrees_of_freedom_: That plus each component's size.
        covariance_prior_: The base measure's scale. Learned parameters give their posterior mean.

    Example:
        The examples of the methods use this fit.

        >>> import dpslice_jax as dp
        >>> from dpslice_jax.interop.sklearn import DirichletProcessMixture
        >>> X = dp.datasets.faithful().data
        >>> mixture = DirichletProcessMixture(random_state=0).fit(X)
        >>> mixture.means_[:2, 0].round().tolist()
        [4.0, 2.0]
    """

    def __init__(
        self,
        *,
        covariance_type: str = "auto",
        family: Any = None,
        alpha: Any = None,
        loss: str = "vi",
        split_merge: bool | None = None,
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thin: int | None = None,
        init: Any = None,
        keep_labels: int | None = 250,
        progress: bool | None = None,
        random_state: Any = None,
        process: Any = None,
        target_ess: float = 400,
        max_iterations: int | None = None,
        until: Any = None,
    ) -> None:
        self.covariance_type = covariance_type
        self.family = family
        self.alpha = alpha
        self.loss = loss
        self.split_merge = split_merge
        self.num_chains = num_chains
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.thin = thin
        self.init = init
        self.keep_labels = keep_labels
        self.progress = progress
        self.random_state = random_state
        self.process = process
        self.target_ess = target_ess
        self.max_iterations = max_iterations
        self.until = until

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and find the point estimate.

        Args:
            X: The data, (n, d), with NaN for a missing value.
            y: It is ignored.

        Returns:
            The estimator.

        Example:
            >>> mixture.fit(X).labels_.shape
            (272,)
        """
        options = self.get_params(deep=False)
        kind, loss, family = (options.pop(name) for name in ("covariance_type", "loss", "family"))
        kinds = {
            "auto": None,
            "full": families.MultivariateNormal(),
            "diag": families.DiagonalNormal(),
        }
        if kind not in kinds:
            raise ValueError(f"covariance_type must be 'auto', 'full' or 'diag', but is {kind!r}.")
        if isinstance(self.process, Process):
            refuse_sites(self.process, "The estimator", "its methods are given no sites")
        size_cost(loss, 1)  # refuse a bad loss before sampling, not after
        if self.keep_labels is not None:
            count("keep_labels", self.keep_labels)
        values = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        names = getattr(self, "feature_names_in_", None)
        table = Table(values, None if names is None else tuple(names))
        for name in _BY_COMPONENT + _BY_COLUMN:  # which another family may not set again
            self.__dict__.pop(name, None)
        key = check_random_state(options.pop("random_state")).randint(2**31)

        self.posterior_ = sample(key, table, kinds[kind] if family is None else family, **options)
        self.labels_ = self.posterior_.partition(loss)
        self.converged_, self._fitted_loss = self.posterior_.converged, loss
        self.n_iter_ = self.posterior_.num_iterations
        self.weight_concentration_prior_ = float(self.posterior_.alpha.mean())
        clusters = self.posterior_.clusters(loss=loss)
        self.n_components_ = len(clusters)
        self.weights_ = clusters.weight.mean / clusters.weight.mean.sum()
        if set(clusters.parameters) not in ({"mean", "variance"}, {"mean", "covariance"}):
            return self  # other families have their parameters in posterior_.clusters()
        self.means_ = clusters.parameters["mean"].mean
        if "covariance" in clusters.parameters:
            self.covariances_ = clusters.parameters["covariance"].mean
        else:
            variances = clusters.parameters["variance"].mean
            as_matrices = variances[:, :, None] * np.eye(variances.shape[1])
            self.covariances_ = variances if kind == "diag" else as_matrices
        if self.covariances_.ndim == 2:
            self.precisions_ = 1 / self.covariances_
            self.precisions_cholesky_ = self.covariances_**-0.5
        else:
            factors = np.triu(np.linalg.inv(np.linalg.cholesky(self.covariances_)).swapaxes(1, 2))
            self.precisions_, self.precisions_cholesky_ = factors @ factors.swapaxes(1, 2), factors
        self._describe_base(clusters.size)
        self._restore_columns(~table.empty_columns)
        return self

    def _restore_columns(self, filled: np.ndarray) -> None:
        """Give a column with no values its place in each attribute, with NaN there."""
        for name in _BY_COMPONENT + _BY_COLUMN:
            if not filled.all() and (values := getattr(self, name, None)) is not None:
                first = int(name in _BY_COMPONENT)
                place = (slice(None),) * first + np.ix_(*[filled] * (values.ndim - first))
                whole = np.full(values.shape[:first] + filled.shape * (values.ndim - first), np.nan)
                whole[place] = values[place] if values.shape == whole.shape else values
                setattr(self, name, whole)

    def _describe_base(self, sizes: np.ndarray) -> None:
        """In scikit-learn's terms, in which InvGamma(shape, scale) has twice of each."""
        fit, units = self.posterior_._fit, self.posterior_._fit.units
        learned = {k: v.mean(axis=(0, 1)) for k, v in fit.draws.hyperparameters.items()}
        base = fit.family.named() | learned
        if "kappa" not in base:
            return
        if len(base["prior_mean"]) != len(units.centre):  # then some columns are left out
            units = units.select(np.flatnonzero(~fit.table.empty_columns))
        if len(base["prior_mean"]) != len(units.centre):
            return
        twice = 1 if "df" in base else 2
        self.mean_prior_ = units.decode(base["prior_mean"])
        self.mean_precision_prior_ = float(base["kappa"])
        self.degrees_of_freedom_prior_ = twice * float(base["df" if "df" in base else "shape"])
        self.mean_precision_ = self.mean_precision_prior_ + sizes
        self.degrees_of_freedom_ = self.degrees_of_freedom_prior_ + sizes
        scale = np.diag(base["scale"]) if np.ndim(base["scale"]) == 1 else base["scale"]
        scale = twice * scale * np.outer(units.spread, units.spread)
        self.covariance_prior_ = np.diag(scale) if self.covariances_.ndim == 2 else scale

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return `labels_`.

        Args:
            X: The data, (n, d).
            y: It is ignored.

        Returns:
            Each row's component, (n,).

        Example:
            >>> mixture.fit_predict(X)[:4].tolist()
            [0, 1, 0, 1]
        """
        return self.fit(X).labels_

    def predict(self, X: Any) -> np.ndarray:
        """The most probable component of each row.

        Args:
            X: New rows, (m, d).

        Returns:
            The components, (m,).

        Example:
            >>> mixture.predict([[4.5, 80], [2.0, 55]]).tolist()
            [0, 1]
        """
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each component, given that the row joins one of them.

        `posterior_.predict_proba` also gives the probability of a new cluster.

        Args:
            X: New rows, (m, d).

        Returns:
            The probabilities, `(m, n_components_)`.

        Example:
            >>> mixture.predict_proba([[4.5, 80]])[0, :2].round().tolist()
            [1.0, 0.0]
        """
        rows = self._rows(X)
        return normalised(log_joint(self.posterior_._fit, rows, self._fitted_loss)[:, :-1])

    def score_samples(self, X: Any) -> np.ndarray:
        """The log of the posterior predictive density.

        Args:
            X: New rows, (m, d).

        Returns:
            The log density at each, (m,).

        Example:
            >>> mixture.score_samples([[4.5, 80]]).round().tolist()
            [-3.0]
        """
        rows = self._rows(X)
        return self.posterior_.log_density(rows)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`.

        Args:
            X: New rows, (m, d).
            y: It is ignored.

        Returns:
            A number, which is higher for a better model.

        Example:
            >>> round(mixture.score(X))
            -4
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the posterior predictive distribution of the occupied clusters.

        Args:
            n_samples: The number of rows, m.

        Returns:
            The rows, (m, d), and their components, (m,).

        Example:
            >>> rows, components = mixture.sample(5)
            >>> rows.shape
            (5, 2)
        """
        check_is_fitted(self)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        rows, source = predictive_law(self.posterior_._fit).sample(
            rng, count("n_samples", n_samples), new=False
        )
        # A drawn cluster that matches several components is shared among them.
        matches = clustering.matches(self.posterior_._fit, self._fitted_loss)
        pair = np.searchsorted(
            np.cumsum(matches.share), source + rng.uniform(1e-6, 1 - 1e-6, len(source))
        )
        return rows, matches.estimated[pair]

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
