import functools
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import dpslice_jax as dp
from tests.cases import penguins, quick, survey


def drawn(plot, *args):
    ax = Figure().subplots()
    assert plot(*args, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


def test_the_density_of_one_column_is_the_marginal():
    ax = drawn(penguins().plot_density, "flipper_length_mm")
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, penguins().density(x, columns=2, num_draws=1000))
    assert ax.get_xlabel() == "flipper_length_mm"


def test_two_columns_are_named_and_show_every_point():
    ax = drawn(penguins().plot_density, ["body_mass_g", 0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("body_mass_g", "bill_length_mm")
    ax = drawn(penguins().plot_clusters)
    sizes = np.bincount(penguins().partition()).tolist()
    assert [len(points.get_offsets()) for points in ax.collections[: len(sizes)]] == sizes


def test_the_coclustering_matrix_is_ordered_by_cluster():
    image = drawn(penguins().plot_coclustering).images[0].get_array()
    assert image[:100, :100].mean() > 0.8 > 0.1 > image[:100, -40:].mean()


def test_bars_and_traces():
    assert sum(
        bar.get_height() for bar in drawn(penguins().plot_num_clusters).patches
    ) == pytest.approx(1)
    lines = drawn(penguins().plot_trace, "alpha").lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], penguins().alpha)
    with pytest.raises(ValueError, match="'num_clusters'"):
        penguins().plot_trace("H")
    with pytest.raises(ValueError, match="one column or two"):
        penguins().plot_density([0, 1, 2])


def test_a_name_with_dollars_is_not_mathematics_and_one_point_can_be_drawn():
    posterior = quick(dp.datasets.Dataset(np.array([1.0]), ("$ per $\\unit",), None, ""))
    for plot in (posterior.plot_density, posterior.plot_clusters):
        assert drawn(plot).get_xlabel() == "\\$ per \\$\\unit"


def test_an_ellipse_holds_nine_tenths_of_its_cluster_and_doubt_is_smaller():
    posterior, data = penguins(), dp.datasets.penguins().data
    ax, own = drawn(posterior.plot_clusters, [0, 3]), posterior.partition() == 0
    assert Path(ax.lines[0].get_xydata()).contains_points(
        data[own][:, [0, 3]]
    ).mean() == pytest.approx(0.9, abs=0.06)
    sizes = ax.collections[0].get_sizes()
    assert sizes.argmin() == posterior.certainty()[own].argmin() and np.ptp(sizes) > 0


def test_legends_stay_off_the_data():
    posterior = penguins()
    pictures = [
        (posterior.plot_density, 0),
        (posterior.plot_clusters,),
        (posterior.plot_num_clusters,),
    ]
    pictures += [(posterior.plot_response, 2, 3), (posterior.plot_check, 1)]
    for ax in (
        drawn(*p) for p in pictures + [(posterior.plot_trace, k) for k in posterior.hyperparameters]
    ):
        ax.figure.draw_without_rendering()
        assert (
            not ax.get_legend()
            .get_window_extent()
            .overlaps(ax.get_window_extent().shrunk(0.99, 0.99))
        )


def test_grids_have_a_panel_for_each_column():
    labels = [ax.get_xlabel() for ax in penguins().plot_pairs()[-1]]
    assert labels == list(penguins().columns)
    assert [ax.get_xlabel() for ax in penguins().plot_profiles().flat] == [
        f"mean of {a}" for a in labels
    ]
    plt.close("all")


@pytest.mark.slow
def test_a_mixed_table_shows_its_categories_counts_and_lines():
    posterior = survey()[2]
    ax = drawn(posterior.plot_clusters, ["city", "height"])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["Lyon", "Oslo", "Pisa"]
    assert len(np.unique(ax.collections[0].get_offsets()[:, 0])) > 3 and not len(
        ax.lines[0].get_xdata()
    )
    assert (np.diff(drawn(posterior.plot_density, "visits").lines[0].get_xdata()) == 1).all()
    ax = drawn(posterior.plot_clusters, ["dose", "effect"])
    slopes = sorted(np.polyfit(*line.get_data(), 1)[0] for line in ax.lines[:2])
    assert ax.get_xlabel() == "dose (given)" and slopes == pytest.approx([-0.2, 0.3], abs=0.03)
    for column in ("city", "visits", "effect"):
        assert (
            drawn(functools.partial(posterior.plot_check, prior=True), column).get_xlabel()
            == column
        )
    assert drawn(posterior.plot_response, "city", "effect").get_ylabel() == "effect"
    assert len(posterior.plot_profiles()[0, 0].get_legend().texts) == 3
    assert posterior.plot_pairs().shape == (5, 5)
    plt.close("all")


@pytest.mark.slow
def test_levels_stay_text_in_pictures_and_html():
    levels = ["$1 to $\\x", "<b>", "_"]
    posterior = quick(pd.DataFrame({"<i>$a$": levels * 2}), family=None)
    for plot in (posterior.plot_density, posterior.plot_clusters, posterior.plot_check):
        assert drawn(plot).get_xticklabels()[0].get_text() == "\\$1 to \\$\\x"
    ((ax,),) = posterior.plot_profiles()
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == 3
    plt.close("all")
    for html in (posterior._repr_html_(), posterior.clusters()._repr_html_()):
        assert "<i>" not in html and "<b>" not in html and "&lt;i&gt;" in html
