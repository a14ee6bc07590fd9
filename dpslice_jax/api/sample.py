"""`dp.sample`: from data to a posterior."""

from typing import Any

from dpslice_jax._core.arguments import count, seed_of
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Key
from dpslice_jax.api.posterior import Posterior
from dpslice_jax.inference import diagnostics, growth
from dpslice_jax.inference.chains import Chains
from dpslice_jax.inference.checkpoint import Checkpoint
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.mesh import MeshPlacement
from dpslice_jax.inference.methods import checked_truncation, choose_kernel, warn_if_binding
from dpslice_jax.inference.model import build_model, checked_process, read_data
from dpslice_jax.inference.placement import Placement
from dpslice_jax.inference.recording import Schedule, draws_in_budget
from dpslice_jax.inference.starts import initial_states, starting_labels
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.processes.base import Process
from dpslice_jax.streams import Stream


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
    num_warmup: int = 1000,
    num_samples: int = 1000,
    thin: int = 1,
    init: Any = None,
    capacity: int = 128,
    max_capacity: int | None = None,
    keep_labels: int | None = None,
    mesh: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
    process: Process | None = None,
) -> Posterior:
    """Draw from the exact posterior of a Dirichlet process mixture.

    It warns if the chains disagree. Ctrl-C after the warm-up returns the draws so far.

    Args:
        key: A JAX key or an int.
        data: An array, list, or pandas or polars frame or series, of shape (n,) or (n, d).
        family: What a cluster is, from `dpslice_jax.families`. Default: a Normal family
            whose base measure is learned, for data in any units.
        alpha: The concentration: a positive number, or a `GammaPrior` to learn it.
            Default: `GammaPrior(1, 1)`.
        method: The sampler. "slice" is Algorithm 2 of Franzolini and Gaffi, and the fastest.
            "collapsed_slice", "crp" and "collapsed_crp" are exact too, and visit the points in
            turn. "blocked_gibbs" samples a finite approximation.
        truncation: The number of components of "blocked_gibbs".
        split_merge: Whether each iteration also tries a split or a merge. Default: yes, if
            the family has a marginal likelihood. False gives the paper's sampler.
        num_chains: How many chains to run: on a CPU's cores, or side by side on an accelerator.
        num_warmup: Iterations to discard at the start of each chain.
        num_samples: Draws to return from each chain.
        thin: Iterations for each draw.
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
        checkpoint: A file to write as the run goes. The same call resumes from it and ends with
            the draws of an unbroken run. With a larger `num_samples`, it extends the run.
        progress: Whether to show a progress bar.
        process: The prior on partitions, such as `dp.DirichletProcess(alpha)`, in place of `alpha`.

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
    num_warmup = count("num_warmup", num_warmup, least=0)
    num_samples = count("num_samples", num_samples)
    thin = count("thin", thin)
    capacity = count("capacity", capacity)
    truncation = checked_truncation(method, truncation)
    layout = None if mesh is None else Layout(mesh)
    if layout and layout.distributed and checkpoint is not None:
        raise ValueError("A checkpoint is for one process. Leave it out under jax.distributed.")
    table = read_data(layout.own_rows(data) if layout else data, family)
    whole = layout.pooled(table) if layout else table
    sampled = process.truncated(truncation) if truncation else process
    model, units, _, encoded = prepared = build_model(table, family, sampled, whole)
    kernel = choose_kernel(method, split_merge, prepared.family)
    root = Stream(seed.generate_state(2))  # type: ignore[arg-type]

    def largest(number: int) -> int:
        return int(layout.gather(number).max()) if layout else number

    if layout:
        layout.check(method, prepared.family, kernel)
    pooled = prepared.family.encode(whole, units) if layout and layout.split else None
    labels = starting_labels(seed, init, prepared.family, encoded, num_chains, truncation, pooled)
    clusters = largest(int(labels.max()) + 1)
    if truncation:
        if clusters > truncation:
            raise ValueError(
                f"init has more clusters than truncation={truncation}. Start from fewer."
            )
        capacity = max_capacity = truncation
    states, limit = initial_states(labels, model, capacity, max_capacity, num_warmup, clusters)
    del labels
    if keep_labels is None:
        keep_labels = draws_in_budget(
            num_chains, largest(len(table.values)), growth.bytes_per_slot(states)
        )
    num_kept = min(count("keep_labels", keep_labels, least=0), num_samples)
    schedule = Schedule(num_warmup, num_samples, thin, num_kept)

    if checkpoint is not None:
        settings = {
            "key": root.words,
            "alpha": process.alpha,
            "process": None if type(process) is DirichletProcess else process,
            "method": method,
            "truncation": truncation,
            "split_merge": "split_merge" in kernel.moves,
            "num_chains": num_chains,
            "num_warmup": num_warmup,
            "thin": thin,
            "init": init,
            "shards of the mesh": layout.shards if layout else 1,
        }
        checkpoint = Checkpoint(checkpoint, prepared, family, settings)
    placement = (
        MeshPlacement(root, kernel, model, layout) if layout else Placement(root, kernel, model)
    )
    recorder = Chains(placement, states, schedule, limit, checkpoint).run(progress)
    draws = recorder.draws(placement.total * prepared.family.log_jacobian(units))
    draws = draws._replace(process=process, method=method, truncation=truncation)
    if truncation:
        warn_if_binding(draws.num_clusters, truncation, placement.total)
    diagnostics.warn_of(diagnostics.find_problems(draws))
    return Posterior(draws, prepared.family, units, table)
