"""`dp.sample`: from data to a posterior."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from dpslice_jax._backend import programs, settings
from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._core.arguments import count, seed_of
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Key
from dpslice_jax.api.posterior import Posterior
from dpslice_jax.families.choice import kept_sparse
from dpslice_jax.families.maths.base import has_marginal, is_pairwise
from dpslice_jax.inference import diagnostics, prior_conflict, run_length
from dpslice_jax.inference.chains import Chains
from dpslice_jax.inference.checkpoint import Checkpoint, as_first_read, header_of
from dpslice_jax.inference.draws import Draws
from dpslice_jax.inference.feasible import refuse_impossible_rows
from dpslice_jax.inference.launch import Call, launch
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.methods import Method, has_moves
from dpslice_jax.inference.model import (
    checked_process,
    read_observations,
    refuse_sites,
    without_sites,
)
from dpslice_jax.inference.preparation import Problem, prepare
from dpslice_jax.inference.recording import Recorder, Schedule
from dpslice_jax.posterior import readiness
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.samplers.kernel import Step
from dpslice_jax.samplers.process import Process


@settings.on_the_host()
def sample(
    key: Key,
    data: Any,
    family: Any = None,
    *,
    alpha: Any = None,
    method: str = "slice",
    truncation: int | None = None,
    split_merge: bool | None = None,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thin: int | None = None,
    init: Any = None,
    capacity: int = 128,
    max_capacity: int | None = None,
    keep_labels: int | None = None,
    mesh: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    process: Process | None = None,
    target_ess: float = 400,
    max_iterations: int | None = None,
    support: Any = None,
    until: Any = None,
    moves: Sequence[Step] | None = None,
    observed_as: Mapping[Any, Any] | None = None,
) -> Posterior:
    """Draw from the exact posterior of a Dirichlet process mixture.

    Unless a length is given, it runs until the chains have converged, and warns if they have not
    within its budget. Ctrl-C after the warm-up returns the draws so far.

    Args:
        key: A JAX key or an int.
        data: An array, list, sparse matrix, or pandas or polars frame or series, of shape (n,) or
            (n, d). It may have text, and missing values, which are taken as missing at random.
        family: What a cluster is, from `dpslice_jax.families`. Default: categories for text, and
            for the numbers a Normal family whose base measure is learned, in any units.
        alpha: The concentration: a positive number, or a `GammaPrior` to learn it.
            Default: `GammaPrior(1, 1)`.
        method: The sampler. "slice" is Algorithm 2 of Franzolini and Gaffi, and the fastest.
            "collapsed_slice", "crp" and "collapsed_crp" are exact too, and visit the points in
            turn. "blocked_gibbs" samples a finite approximation.
        truncation: The number of components of "blocked_gibbs".
        split_merge: Whether each iteration also makes the moves that help it mix, such as splits
            and merges. Default: yes. False gives the paper's sampler.
        num_chains: How many chains to run: on a CPU's cores, or side by side on an accelerator.
        num_warmup: Iterations to discard at the start of each chain. Beside another length: 1,000.
        num_samples: Draws to return from each chain. Default: 1,000.
        thin: Iterations for each draw. Beside another length: 1.
        init: A number of k-means clusters, or labels of shape (n,) or (num_chains, n).
            Default: chains start apart, from 8, 1, 16 and 3 k-means clusters in turn.
        capacity: Where the padding starts. It doubles as needed, which compiles again but
            never changes the result.
        max_capacity: Where growth is refused. Default: 65,536 components, or fewer if
            their atoms would take over 256 MiB.
        keep_labels: Label draws to keep for each chain, evenly spaced. Default: all that
            fit in 256 MiB.
        mesh: A `jax.sharding.Mesh` with an axis "chains", "data" or both, to shard them. Under
            `jax.distributed`, each process passes its own rows and gets their labels.
            Sharding the data leaves out the moves "collapsed_sweep" and "label_free". Default: on
            a CPU, data of over half a million values is sharded among the cores.
        checkpoint: A file to write as the run goes. The same call resumes from it and ends with
            the draws of an unbroken run. With a larger `num_samples`, it extends the run.
            It supplies the lengths that the call leaves out.
        progress: Whether to show a progress bar. Default: in a terminal or a notebook, after a
            few seconds.
        process: The prior on partitions, in place of `alpha`: `dp.DirichletProcess`,
            `dp.PitmanYor`, `dp.FiniteMixture` or `dp.HierarchicalDP`.
        target_ess: The effective sample size that convergence asks for, beside an R-hat of at most
            1.01.
        max_iterations: The budget of each chain, when no length is given. Default: from 160,000
            for small data down to 2,000.
        support: "positive" or (low, high) for every real column, or a dict of those by column. The
            family then models logs or logits, and densities and new rows stay inside the bounds.
        until: What the run must settle, when no length is given: "density", "groups", "clusters",
            "all", or a tuple of those. Default: the density and the groups, and then the clusters
            if they take little longer or `max_iterations` allows.
        moves: Moves of your own, made with `dpslice_jax.extend.move`. Each iteration makes them
            before any of the library's.
        observed_as: A dict from columns to `dp.Censored`, `dp.Ordinal` or `dp.WithError`, for those
            whose recorded values are not the true ones. The columns that these name are not
            modelled.

    Returns:
        A `Posterior`, whose traces are (num_chains, num_samples).

    Example:
        >>> import dpslice_jax as dp
        >>> posterior = dp.sample(0, dp.datasets.faithful())
        >>> posterior.labels.shape
        (4, 1000, 272)
        >>> posterior.clusters().columns
        ('eruptions', 'waiting')
    """
    seed, capacity = seed_of(key), count("capacity", capacity)
    if is_traced((data, family, alpha, process)):
        raise TypeError("dp.sample runs on the host. Under jit or vmap, use dp.slice_sampler.")
    process = checked_process(alpha, process)
    sampler = Method(method, truncation, split_merge, moves).checked()
    layout = _checked_layout(mesh, process, checkpoint)
    saved = header_of(checkpoint)
    plan = run_length.Plan.of(
        {"num_warmup": num_warmup, "num_samples": num_samples, "thin": thin},
        saved["lengths"] if saved else None,
        num_chains=num_chains,
        keep_labels=keep_labels,
        target_ess=target_ess,
        max_iterations=max_iterations,
        until=until,
    )
    call = Call(seed, without_sites(process), sampler, plan, layout, init, capacity, max_capacity)

    # The other methods, a mesh and the user's moves take rows apart as arrays.
    is_plain = method == "slice" and layout.mesh is None and not moves and observed_as is None
    own = kept_sparse(data, family) if is_plain else layout.own_rows(data)
    table = read_observations(own, family, process, observed_as)
    table = as_first_read(table, data, family, saved)
    run_length.check_size(
        plan.num_chains, plan.lengths.num_samples, len(table.values), kept=plan.keep_labels or 0
    )
    problem = prepare(table, family, sampler.sampled(call.process), layout, support)
    refuse_impossible_rows(problem.prepared)

    chains = launch(problem, call)
    if checkpoint is not None:
        same, adaptive = _to_repeat(call, problem), plan.lengths.adaptive
        chains.checkpoint = Checkpoint(checkpoint, problem.prepared, family, same, adaptive)
    fit = _run(chains, problem, call, progress)
    _report(fit, problem, plan, chains)
    return Posterior(fit)


def _checked_layout(mesh: Any, process: Process, checkpoint: Any) -> Layout:
    layout = Layout(mesh)
    if mesh is not None:
        refuse_sites(process, "A mesh", "devices would have to exchange a count for every site")
    if layout.distributed and checkpoint is not None:
        raise ValueError("A checkpoint is for one process. Leave it out under jax.distributed.")
    return layout


def _to_repeat(call: Call, problem: Problem) -> dict[str, Any]:
    """What must be the same to resume from a checkpoint, beside the data and the family."""
    process, method = call.process, call.method
    return {
        "key": call.seed.generate_state(2),
        "alpha": process.alpha,
        "process": None if type(process) is DirichletProcess else process,
        "sites": problem.table.sites and problem.table.sites.codes,
        "method": method.name,
        "truncation": method.truncation,
        # Other moves may change on resuming, as all keep the same posterior.
        "split_merge": has_marginal(problem.prepared.family) and has_moves(method.split_merge),
        "num_chains": call.plan.num_chains,
        "init": call.init,
        "shards of the mesh": call.layout.shards,
    }


def _run(chains: Chains, problem: Problem, call: Call, progress: bool | None) -> Fit:
    """For the given length, or in rounds until the plan's questions are settled."""
    prepared, plan, n = problem.prepared, call.plan, chains.placement.total
    work = run_length.work(prepared.model, chains.states, n)
    least = plan.max_iterations or run_length.small_budget(work, chains.states)
    aim = run_length.Aim(plan.until, least)

    @functools.lru_cache(maxsize=1)  # so that the result keeps the last round's verdicts
    def fit_of(recorder: Recorder, done: int) -> Fit:
        draws = recorder.draws(problem.log_jacobian)._replace(
            process=call.process,
            method=call.method.name,
            truncation=call.method.truncation,
            num_iterations=done,
            target_ess=plan.target_ess,
            sets_own_length=plan.lengths.adaptive,
        )
        return Fit(draws, prepared.family, prepared.units, problem.table, support=problem.support)

    def longer(recorder: Recorder) -> Schedule | None:
        def shortfall(question: str) -> float:
            verdict = readiness.verdict(fit_of(recorder, chains.done), question)
            return call.layout.largest(verdict.shortfall)

        budget = plan.max_iterations or run_length.default_budget(work, n, recorder.mean_clusters)
        if found := aim.after(recorder.schedule, budget, shortfall):
            fit_of.cache_clear()  # or its labels would be held beside the next round's
        return found

    def rehearse() -> None:
        draws = Draws.of_one_cluster(chains.states.atoms, chains.placement.n)
        readiness.rehearse(draws, prepared.family, prepared.data)

    judges, family = plan.lengths.adaptive, prepared.family
    is_plain = call.layout.mesh is None and not (has_users_code(family) or is_pairwise(family))
    with programs.meanwhile(rehearse if judges and is_plain else None):
        recorder = chains.run(progress, longer if judges else lambda _: None)
    return fit_of(recorder, chains.done)


def _report(fit: Fit, problem: Problem, plan: run_length.Plan, chains: Chains) -> None:
    """Warn of whatever the run has shown to be wrong."""
    draws, required = fit.draws, plan.until or run_length.REQUIRED
    draws.sampled_process.review(draws.watched, chains.placement.total)
    prior_conflict.after_sampling(fit.family, fit.units, problem.prepared.table, draws)
    if not plan.lengths.adaptive or chains.interrupted:
        diagnostics.warn_of(diagnostics.find_problems(draws))
    elif failed := [name for name in required if not readiness.verdict(fit, name).passes]:
        warn(readiness.explanation(fit, failed), diagnostics.ConvergenceWarning)
