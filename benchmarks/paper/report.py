"""Tables and pictures of the runs."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import header, row
from dpslice_jax import bounds

MEASURES = {
    "seconds": ("seconds for 1,000 iterations", "{:.3g}"),
    "likelihood_rate": ("ESS per second of the log-likelihood", "{:.3g}"),
    "cluster_rate": ("ESS per second of H", "{:.3g}"),
    "rand": ("Rand index", "{:.3f}"),
    "ari": ("adjusted Rand index", "{:.3f}"),
    "rand_vi": ("Rand index of the VI estimate", "{:.3f}"),
    "loss": ("expected Binder loss of the Binder estimate", "{:.3f}"),
    "loss_vi": ("expected Binder loss of the VI estimate", "{:.3f}"),
}
DATA = {"three": "three clusters", "zipf": "Zipf data", "zipf-wide": "Zipf data, wide base"}


def print_tables(results):
    lines = {}
    for case, result in results.items():
        lines.setdefault(case[:3], {})[case.n] = result
    sizes = sorted({case.n for case in results})
    for measure, (title, style) in MEASURES.items():
        print(f"\n{title}; - is infeasible")
        header("data", "alpha", "sampler", *sizes)
        for name, by_size in lines.items():
            if not any(measure in result for result in by_size.values()):
                continue
            cells = {n: style.format(r[measure]) if r else "-" for n, r in by_size.items()}
            row(*name, *(cells.get(n, "") for n in sizes))


def draw_all(results, folder, largest):
    done = {case: result for case, result in results.items() if result}
    for name, figure in {
        "coclustering": coclustering(done),
        "zipf-ari": ari_boxes(done),
        "overhead": overhead(largest),
    }.items():
        figure.savefig(folder / f"{name}.png", dpi=160)


def coclustering(results):
    figure = Figure((12, 4.6), layout="constrained")
    n = max(case.n for case, result in results.items() if "coclustering" in result)
    chosen = {c: r for c, r in results.items() if c.n == n and c.alpha == "random"}
    three, zipf = (
        [
            (f"{c.sampler}\n{DATA[c.data]}", r["coclustering"])
            for c, r in chosen.items()
            if (c.data == "three") == first
        ]
        for first in (True, False)
    )
    for truth in [r["truth"] for c, r in chosen.items() if c.data == "zipf"][:1]:
        zipf.append(("the true clusters\nZipf data", truth[:, None] == truth))
    axes = figure.subplots(2, 6)
    for ax in axes.flat:
        ax.set_axis_off()
    for line, panels in zip(axes, (three, zipf), strict=True):
        for ax, (title, matrix) in zip(line, panels, strict=False):
            image = ax.imshow(matrix, vmin=0, vmax=1, cmap="Blues")
            ax.set_title(title, fontsize="medium")
    figure.colorbar(image, ax=axes, shrink=0.7, label="probability of sharing a cluster")
    figure.suptitle(f"n = {n}, alpha random, points in order of their value")
    return figure


def ari_boxes(results):
    figure = Figure((10, 3.6), layout="constrained")
    titles = {"zipf": "base N(0, 1), as in the paper", "zipf-wide": "base with the data's variance"}
    for ax, (data, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for shift, sampler, colour in ((-0.18, "slice", "C0"), (0.18, "blocked L=10", "C1")):
            aris = {
                c.n: r["draw_aris"]
                for c, r in results.items()
                if c[:3] == (data, "random", sampler)
            }
            if aris:
                ax.boxplot(
                    list(aris.values()),
                    positions=np.arange(len(aris)) + shift,
                    widths=0.3,
                    patch_artist=True,
                    boxprops={"color": colour, "facecolor": colour},
                    medianprops={"color": colour, "linewidth": 2},
                    flierprops={"markersize": 2},
                    label=sampler,
                )
                ax.set_xticks(range(len(aris)), list(aris))
        ax.set(
            title=f"Zipf data, {title}",
            xlabel="number of points",
            ylabel="adjusted Rand index of single draws",
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def overhead(largest):
    figure = Figure((7, 4), layout="constrained")
    ax = figure.subplots()
    sizes = 10 ** np.arange(1, round(np.log10(largest)) + 1)
    partitions = {
        "all singletons": np.ones,
        "10 balanced blocks": lambda n: [n // 10] * 10,
        "one block": lambda n: [n],
    }
    ax.plot(sizes, bounds.overhead_bound(sizes, 1.0, 0.01), "k", label="the bound, delta = 0.01")
    for name, partition in partitions.items():
        draws = [bounds.simulate_overhead(0, partition(n), 1.0, 300).overhead for n in sizes]
        (line,) = ax.plot(sizes, np.mean(draws, axis=1), "o-", label=name)
        ax.plot(sizes, np.quantile(draws, 0.99, axis=1), ":", color=line.get_color())
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="number of points",
        ylabel="empty components, K - H",
        title="alpha = 1: means, and 99th percentiles dotted",
    )
    figure.legend(loc="outside right center", frameon=False)
    return figure
