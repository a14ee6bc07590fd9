"""What people ask of a hierarchical fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dpslice_jax._core.arguments import probability
from dpslice_jax._core.types import Frame
from dpslice_jax.data.sites import NEW, codes_of, new_sites_of
from dpslice_jax.data.tables import Sites, some
from dpslice_jax.hierarchical import new_sites
from dpslice_jax.hierarchical.predictive import SitePredictive
from dpslice_jax.posterior.clustering import matches
from dpslice_jax.posterior.densities import predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.frames import frame
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SITES = 40


def at_site(fit: Fit, site: Any) -> Fit:
    known = _sites(fit)
    if site is None or np.ndim(site):
        return fit.at(NEW if site is None else codes_of(known, site))
    (code,) = codes_of(known, [site])
    if code == NEW:
        raise ValueError(
            f"The data has no site {site!r}. Give one of {some(known.labels, 10)}, or None for "
            "a new site."
        )
    return fit.at(int(code))


def site_weights(
    fit: Fit, level: float = 0.95, *, loss: str = "vi", as_frame: bool = False, x: Any = None
) -> Interval | Frame:
    """Under `HierarchicalDP`: the weight of each cluster of `partition` at each site.

    What a site's weights lack of 1 is the weight of clusters not yet seen.

    Args:
        level: The probability of the credible intervals.
        loss: The loss of the point estimate, "vi" or "binder".
        as_frame: Whether to give a frame.
        x: The rows of a new site, such as the words of a new document, whose weights are then
            given. If x has the data's column of sites, each label in it is a new site, in the order
            of their first rows. The clusters stay as they were fitted.

    Returns:
        A `results.Interval` of `(mean, lower, upper)`, each (sites, clusters).

    Example:
        >>> wards, stays = ["north", "south"] * 10, [1.0, 9.0, 1.2, 1.1] * 5
        >>> by_ward = dp.sample(0, stays, process=dp.HierarchicalDP(by=wards))
        >>> len(by_ward.site_weights().mean)
        2
    """
    law, matched, level = _every_site(fit), matches(fit, loss), probability("level", level)
    if x is None:
        labels, found = _sites(fit).labels, law.weights(matched, level)
    else:
        rows = fit.at(None).rows(x, law.columns)
        labels, codes = new_sites_of(_sites(fit), x, len(rows.values))
        each = [rows.rows(codes == code)._replace(sites=None) for code in range(len(labels))]
        found = new_sites.weights_of(law, matched, each, level)
    return _long(fit, found._asdict(), labels) if as_frame else found


def presence(fit: Fit, *, loss: str = "vi", as_frame: bool = False) -> np.ndarray | Frame:
    """Under `HierarchicalDP`: the probability that each site has a row in each cluster.

    Args:
        loss: The loss of the point estimate, "vi" or "binder".
        as_frame: Whether to give a frame.

    Returns:
        The probabilities, (sites, clusters).

    Example:
        >>> wards, stays = ["north", "south"] * 10, [1.0, 9.0, 1.2, 1.1] * 5
        >>> by_ward = dp.sample(0, stays, process=dp.HierarchicalDP(by=wards))
        >>> by_ward.presence()[0, 0].round().item()
        1.0
    """
    found = _every_site(fit).presence(matches(fit, loss))
    return _long(fit, {"presence": found}, _sites(fit).labels) if as_frame else found


def plot_sites(fit: Fit, *, loss: str = "vi", ax: Axes | None = None) -> Axes:
    """Under `HierarchicalDP`: draw each site's mean weights as a stacked bar.

    Of many sites, the 40 largest are shown.

    Args:
        loss: The loss of the point estimate, "vi" or "binder".
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> wards, stays = ["north", "south"] * 10, [1.0, 9.0, 1.2, 1.1] * 5
        >>> ax = dp.sample(0, stays, process=dp.HierarchicalDP(by=wards)).plot_sites()
    """
    known, weights = _sites(fit), _every_site(fit).weights(matches(fit, loss), 0.95).mean
    shown = np.sort(np.argsort(-np.bincount(known.codes), kind="stable")[:MOST_SITES])
    weights, ax = weights[shown, : len(style.COLOURS)], style.axes(ax)
    places, word = np.arange(len(shown)), "cluster" if fit.groups is None else "group"
    ax.barh(places, 1, color=style.PALE, label="others")
    for k, (own, ends) in enumerate(zip(weights.T, weights.cumsum(axis=1).T, strict=True)):
        ax.barh(places, own, left=ends - own, color=style.colour(k), label=f"{word} {k}")
    names = [style.plain(known.labels[j]) for j in shown]
    ax.set_yticks(places, names, fontsize="medium" if len(shown) <= 16 else "xx-small")
    ax.set(xlabel="weight", ylabel=style.plain(known.name or "site"), xlim=(0, 1))
    ax.set_ylim(len(shown) - 0.5, -0.5)
    style.legend(ax)
    return ax


def _sites(fit: Fit) -> Sites:
    if fit.table.sites is None:
        raise TypeError("This fit has no sites. Sample with process=dp.HierarchicalDP(by=...).")
    return fit.table.sites


def _every_site(fit: Fit) -> SitePredictive:
    _sites(fit)
    law = predictive_law(fit.at(None))
    assert isinstance(law, SitePredictive)
    return law


def _long(fit: Fit, columns: dict[str, np.ndarray], labels: tuple[Any, ...]) -> Frame:
    """A frame with a row for each site and cluster."""
    site, cluster = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
    keys = {"site": np.array(labels, object)[site], "cluster": cluster}
    values = {name: a.ravel() for name, a in columns.items()}
    return frame(fit.table.origin, keys | values, indexed=False)
