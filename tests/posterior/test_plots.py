import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import dpslice_jax as dp
from tests.cases import penguins, quick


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
