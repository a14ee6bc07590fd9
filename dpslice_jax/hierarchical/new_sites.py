"""The weights of a site that the data lacks, given some of its rows.

The fit stays as it is: in each draw, G0 and its atoms are held, and the new rows' labels are moved
by Gibbs sweeps with the site's own weights summed out.
"""

import jax
import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax.data.tables import Table
from dpslice_jax.hierarchical.predictive import SitePredictive
from dpslice_jax.inference.draws import evenly
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.matching import Matches
from dpslice_jax.posterior.measures import Measures
from dpslice_jax.posterior.predictive import log_densities

# So many draws each run a chain of their own, for so many sweeps after the rows are first placed.
DRAWS, SWEEPS = 400, 20


@programs.traced_once()
def weights_of(law: SitePredictive, matches: Matches, sites: list[Table], level: float) -> Interval:
    """Of each estimated cluster at each of these sites, (sites, clusters)."""
    rng, total = np.random.default_rng(0), len(law.new)
    measures, chosen = Measures.draw(rng, law), evenly(total, DRAWS)
    sizes = np.diff(np.append(measures.starts, len(measures.owners)))[chosen]
    is_live = np.arange(sizes.max()) < sizes[:, None]
    index = np.where(is_live, measures.starts[chosen, None] + np.arange(sizes.max()), 0)
    pull = is_live * measures.parts.weights[index] * law.alpha[chosen, None]
    atoms = jax.tree.map(lambda a: a[index[is_live]], measures.atoms)
    # The share of each component in each estimated cluster. An unoccupied one has none.
    shares = np.zeros((len(law.occupied) + 1, matches.estimated.max() + 1))
    np.add.at(shares, (matches.drawn, matches.estimated), matches.share)
    shares = shares[measures.parts.clusters[index]]

    def of_site(rows: Table) -> list[np.ndarray]:
        blocks = (log_densities(law.family, atoms, a)[:, : len(b)] for a, b in law.blocks(rows))
        logs = np.full((len(rows.values), *pull.shape), -np.inf, np.float32)
        logs[:, is_live] = np.concatenate([block.T.astype(np.float32) for block in blocks])
        shapes = pull + _counts(rng, pull, np.exp(logs - logs.max(axis=2, keepdims=True)))
        own, whole = np.einsum("dk,dkc->dc", shapes, shares), shapes.sum(axis=1, keepdims=True)
        drawn = rng.beta(np.maximum(own, 1e-300), np.maximum(whole - own, 1e-300))
        return [np.mean(own / whole, axis=0), *Interval.of(drawn, level)[1:]]

    return Interval(*np.stack([*map(of_site, sites)], axis=1))


def _counts(rng: np.random.Generator, pull: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """The rows in each component, (draw, component), from their likelihoods (row, draw, ...)."""
    counts, draws = np.zeros(pull.shape), np.arange(len(pull))
    labels = np.zeros(fits.shape[:2], int)
    for sweep in range(SWEEPS + 1):
        for i in rng.permutation(len(fits)):
            counts[draws, labels[i]] -= sweep > 0
            running = np.cumsum((counts + pull) * fits[i], axis=1)
            labels[i] = np.sum(running < rng.random((len(pull), 1)) * running[:, -1:], axis=1)
            counts[draws, labels[i]] += 1
    return counts
