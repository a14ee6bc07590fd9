"""What people ask of a hierarchical fit."""

from typing import Any, Self

import numpy as np

from dpslice_jax._core.arguments import probability
from dpslice_jax.data.sites import NEW, codes_of
from dpslice_jax.data.tables import Sites, some
from dpslice_jax.posterior.answers import Answers
from dpslice_jax.posterior.frames import frame
from dpslice_jax.posterior.sites import SitePredictive


class SiteAnswers(Answers):
    @property
    def sites(self) -> tuple[Any, ...] | None:
        """The labels of the data's sites, or None if the process has none."""
        return self._table.sites and self._table.sites.labels

    def at_site(self, site: Any) -> Self:
        """The same posterior, with densities, weights, predictions and pictures for one site.

        Without it, new rows that have the data's column of sites are each taken at their own, and
        other answers are for G0, which is the mean of all the sites that there could be.

        Args:
            site: One of `sites`, or None for a new site. Or a label for each row of the next
                query, among which one that the data lacks means a new site.
        """
        known = self._sites()
        if site is None or np.ndim(site):
            return self._at(NEW if site is None else codes_of(known, site))
        (code,) = codes_of(known, [site])
        if code == NEW:
            raise ValueError(
                f"The data has no site {site!r}. Give one of {some(known.labels, 10)}, or None for "
                "a new site."
            )
        return self._at(int(code))

    def site_weights(self, level: float = 0.95, *, loss: str = "vi", as_frame: bool = False) -> Any:
        """The weight of each cluster of `partition(loss)` at each site: `(mean, lower, upper)`.

        Each is (sites, clusters). What a row lacks of 1 is the weight of clusters not yet seen.
        """
        found = self._every_site().weights(self._matches(loss), probability("level", level))
        return self._long(found._asdict()) if as_frame else found

    def presence(self, *, loss: str = "vi", as_frame: bool = False) -> Any:
        """The chance that each site has a row in each cluster, (sites, clusters)."""
        found = self._every_site().presence(self._matches(loss))
        return self._long({"presence": found}) if as_frame else found

    def _sites(self) -> Sites:
        if self._table.sites is None:
            raise TypeError("This fit has no sites. Sample with process=dp.HierarchicalDP(by=...).")
        return self._table.sites

    def _every_site(self) -> SitePredictive:
        self._sites()
        fit = self._at(None)._predictive()
        assert isinstance(fit, SitePredictive)
        return fit

    def _long(self, columns: dict[str, np.ndarray]) -> Any:
        """A frame with a row for each site and cluster."""
        site, cluster = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
        keys = {"site": np.array(self.sites, object)[site], "cluster": cluster}
        values = {name: a.ravel() for name, a in columns.items()}
        return frame(self._table.origin, keys | values, indexed=False)
