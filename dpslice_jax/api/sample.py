"""`dp.sample`: from data to a posterior."""

import functools
from typing import Any

from dpslice_jax._backend import settings
from dpslice_jax._core.arguments import count, seed_of
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Key
from dpslice_jax.api.posterior import Posterior
from dpslice_jax.families.base import log_jacobians
from dpslice_jax.inference import diagnostics, growth, prior_conflict, run_length
from dpslice_jax.inference.chains import Chains
from dpslice_jax.inference.checkpoint import Checkpoint, as_first_read, saved_lengths
from dpslice_jax.inference.feasible import refuse_impossible_rows
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.mesh import MeshPlacement
from dpslice_jax.inference.methods import (
    checked_truncation,
    choose_kernel,
    warn_if_binding,
    warn_if_too_few,
)
from dpslice_jax.inference.model import (
    build_model,
    check_start,
    checked_process,
    find_support,
    read_observations,
    refuse_sites,
    review,
    without_sites,
)
from dpslice_jax.inference.placement import place
from dpslice_jax.inference.recording import Recorder, Schedule, draws_in_budget
from dpslice_jax.inference.starts import initial_states, starting_labels
from dpslice_jax.posterior import readiness
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.processes.base import Process
from dpslice_jax.processes.finite_mixture import SIZE
from dpslice_jax.streams import Stream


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
) -> Posterior:
    """Draw from the exact posterior of a Dirichlet process mixture.

    Unless a length is given, it runs until the chains have converged, and warns if they have not
    within its budget. Ctrl-C after the warm-up returns the draws so far.

    Args:
        key: A JAX key or an int.
        data: An array, list, sparse matrix, or pandas or polars frame or series, of shape (n,) or
            (n, d). It may have text, and gaps, which are taken as missing at random.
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
            Sharding the data leaves out the moves "collapsed_sweep" and "label_free".
        checkpoint: A file to write as the run goes. The same call resumes from it and ends with
            the draws of an unbroken run. With a larger `num_samples`, it extends the run.
            It supplies the lengths that the call leaves out.
        progress: Whether to show a progress bar. Default: in a terminal or a notebook, after a
            few seconds.
        process: The prior on partitions, in place of `alpha`: `dp.DirichletProcess`,
            `dp.PitmanYor`, `dp.FiniteMixture` or `dp.HierarchicalDP`.
        target_ess: The effective draws that convergence asks for, beside an R-hat of at most 1.01.
        max_iterations: The budget of each chain, when no length is given. Default: from 160,000
            for small data down to 2,000.
        support: "positive" or (low, high) for every real column, or a dict of those by column. The
            family then models logs or logits, and densities and new rows stay inside the bounds.
        until: What the run must settle, when no length is given: "density", "groups", "clusters",
            "all", or a tuple of those. Default: the density and the groups, and then the clusters
            if they take little longer or `max_iterations` allows.

    Example:
        >>> import dpslice_jax as dp
        >>> posterior = dp.sample(0, dp.datasets.faithful())
        >>> posterior.labels.shape
        (4, 1000, 272)
        >>> posterior.clusters().columns
        ('eruptions', 'waiting')
    """
    seed = seed_of(key)
    if is_traced((data, family, alpha, process)):
        raise TypeError("dp.sample runs on the host. Under jit or vmap, use dp.slice_sampler.")
    process = checked_process(alpha, process)
    num_chains = count("num_chains", num_chains)
    capacity = count("capacity", capacity)
    truncation = checked_truncation(method, truncation)
    layout = None if mesh is None else Layout(mesh)
    if layout:
        refuse_sites(process, "A mesh", "devices would have to exchange a count for every site")
    if layout and layout.distributed and checkpoint is not None:
        raise ValueError("A checkpoint is for one process. Leave it out under jax.distributed.")
    given = {"num_warmup": num_warmup, "num_samples": num_samples, "thin": thin}
    saved = None if checkpoint is None else saved_lengths(checkpoint)
    lengths = run_length.checked_lengths(given, max_iterations, saved)
    target_ess = run_length.checked_target(target_ess, lengths, num_chains)
    until = run_length.checked_questions(until, given)
    num_warmup, num_samples, thin, adaptive, deadline = lengths
    table = read_observations(layout.own_rows(data) if layout else data, family, process)
    process = without_sites(process)
    table = as_first_read(table, data, family, checkpoint)
    if keep_labels is not None:
        keep_labels = min(count("keep_labels", keep_labels, least=0), num_samples)
    run_length.check_size(num_chains, num_samples, len(table.values), kept=keep_labels or 0)
    whole = layout.pooled(table) if layout else table
    fitted = table._replace(gappy=whole.gappy)
    if support := find_support(support, whole, family):
        fitted, whole = support.fitted(fitted), support.fitted(whole)
        support.warn_of_bounds(table)
    sampled = process.truncated(truncation) if truncation else process
    model, units, _, encoded = prepared = build_model(fitted, family, sampled, whole)
    review(table, prepared.family)
    refuse_impossible_rows(prepared)
    named = fitted._replace(columns=support.names(table.names)) if support else fitted
    prior_conflict.before_sampling(prepared.family, units, named)
    kernel = choose_kernel(method, split_merge, model, paths=not layout or layout.shards == 1)
    root = Stream(seed.generate_state(2))  # type: ignore[arg-type]

    def largest(number: int) -> int:
        return int(layout.gather(number).max()) if layout else number

    if layout:
        kernel = layout.fitted(kernel, method, prepared.family)
    pooled = prepared.family.encode(whole, units) if layout and layout.split else None
    most = truncation or process.most_clusters
    labels = starting_labels(seed, init, prepared.family, encoded, num_chains, most, pooled)
    clusters = largest(int(labels.max()) + 1)
    check_start(process, clusters, "init")
    if truncation:
        if clusters > truncation:
            raise ValueError(
                f"init has more clusters than truncation={truncation}. Start from fewer."
            )
        capacity = max_capacity = truncation
    sizes = capacity, max_capacity, num_warmup, clusters
    states, limit = initial_states(labels, model, *sizes, "label_free" in kernel.moves)
    del labels
    if keep_labels is None:
        keep_labels = draws_in_budget(
            num_chains, largest(len(table.values)), growth.bytes_per_slot(states)
        )
    schedule = Schedule(num_warmup, num_samples, thin, min(keep_labels, num_samples), deadline)

    if checkpoint is not None:
        settings = {
            "key": root.words,
            "alpha": process.alpha,
            "process": None if type(process) is DirichletProcess else process,
            "sites": table.sites and table.sites.codes,
            "method": method,
            "truncation": truncation,
            # Other families' moves may change on resuming, as all keep the same posterior.
            "split_merge": "split_merge" in kernel.moves,
            "num_chains": num_chains,
            "init": init,
            "shards of the mesh": layout.shards if layout else 1,
        }
        checkpoint = Checkpoint(checkpoint, prepared, family, settings, adaptive)
    chain = root, kernel, model
    placement = MeshPlacement(*chain, layout) if layout else place(*chain, num_chains)
    chains = Chains(placement, states, schedule, limit, checkpoint)

    log_jacobian = log_jacobians(prepared.family, units, table).sum()
    log_jacobian += support.log_jacobian(fitted) if support else 0
    if layout:  # processes that hold the same rows count them once
        log_jacobian = sum(
            dict(zip(layout.holdings, layout.gather(log_jacobian), strict=True)).values()
        )

    @functools.lru_cache(maxsize=1)  # so that the result keeps the last round's verdicts
    def posterior_of(recorder: Recorder, done: int) -> Posterior:
        how: Any = {"method": method, "truncation": truncation, "target_ess": target_ess}
        how |= {"process": process, "num_iterations": done, "sets_own_length": adaptive}
        draws = recorder.draws(log_jacobian)._replace(**how)
        return Posterior(draws, prepared.family, units, table, support=support)

    def shortfall(recorder: Recorder, question: str) -> float:
        found = posterior_of(recorder, chains.done)._verdict(question).shortfall
        return float(layout.gather(found).max()) if layout else found

    def longer(recorder: Recorder) -> Schedule | None:
        size = placement.total, recorder.mean_clusters
        budget = max_iterations or run_length.default_budget(model, states, *size)
        found = aim.after(recorder.schedule, budget, functools.partial(shortfall, recorder))
        if found:
            posterior_of.cache_clear()  # or its labels would be held beside the next round's
        return found

    aim = run_length.Aim(
        until, max_iterations or run_length.small_budget(model, states, placement.total)
    )
    recorder = chains.run(progress, longer if adaptive else lambda _: None)
    posterior = posterior_of(recorder, chains.done)
    draws = posterior._draws
    if truncation:
        warn_if_binding(draws.num_clusters, truncation, placement.total)
    prior_conflict.after_sampling(prepared.family, units, fitted, draws)
    warn_if_too_few(process, draws.process_parameters.get(SIZE))
    if not adaptive or chains.interrupted:
        diagnostics.warn_of(diagnostics.find_problems(draws))
    elif failed := [name for name in aim.required if not posterior._verdict(name).passes]:
        warn(readiness.explanation(posterior, failed), diagnostics.ConvergenceWarning)
    return posterior
