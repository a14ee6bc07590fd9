"""The other processes on six points, with their exact priors."""

import functools

import numpy as np

import dpslice_jax as dp
from tests.cases import CASES, PRIOR
from tests.processes import priors

SITES = np.array(["a", "b", "a", "a", "b", "c"])
SIZES = [0.1, 0.2, 0.0, 0.4, 0.3]
PROCESSES = {
    "pitman-yor": dp.PitmanYor(-0.2, 0.6),
    "finite": dp.FiniteMixture(SIZES, 0.7),
    "hierarchical": dp.HierarchicalDP(SITES, 1.5, 2.0),
    "learned pitman-yor": dp.PitmanYor(PRIOR, dp.BetaPrior(2.0, 3.0)),
    "learned finite": dp.FiniteMixture(SIZES, PRIOR),
    "learned hierarchical": dp.HierarchicalDP(SITES, PRIOR, dp.GammaPrior(3.0, 2.0)),
}
FIXED, LEARNED = list(PROCESSES)[:3], list(PROCESSES)[3:]


def prior(process, n=6, sites=SITES):
    if isinstance(process, dp.PitmanYor):
        return priors.pitman_yor(n, process.alpha, process.discount)
    if isinstance(process, dp.FiniteMixture):
        return priors.finite_mixture(n, list(process.size_prior), process.concentration)
    return priors.hierarchical(sites, process.alpha, process.gamma)


def law(name, case=CASES["known"]):
    return prior(PROCESSES[name]).given(case.data, case.log_marginal)


def sample(process, case=CASES["known"], **options):
    defaults = {"num_warmup": 200, "num_samples": 8000, "split_merge": False, "init": 1}
    return dp.sample(0, case.data, case.family, process=process, **defaults | options)


@functools.cache
def run(name):
    """Fixed parameters have the plain kernel, and learned ones the moves too."""
    return sample(PROCESSES[name], split_merge=name in LEARNED)
