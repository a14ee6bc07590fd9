"""What a posterior says of values that were not seen as they are."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.posterior.kaplan_meier import survival_of
from tests import exact
from tests.cases import assert_same
from tests.observed import cases
from tests.observed.cases import CASES, INF, NAN, likelihoods, run, truth

SHORT = {"split_merge": False, "num_warmup": 300, "num_samples": 150, "thin": 2}
PAIN = ["none", "mild", "severe"]


def under_the_posterior(name, values, row=None):
    """The mean of some functions of an atom, (atoms, ...), for a row's cluster or a new row's."""
    each, total = likelihoods(name), 0

    @functools.cache
    def given(members):
        return np.average(values, 0, each[:, members].prod(axis=1))

    for labels, chance in zip(exact.partitions(6), truth(name), strict=True):
        own = [given(tuple(np.flatnonzero(labels == k).tolist())) for k in labels]
        total += chance * (np.mean([*own, values.mean(axis=0)], 0) if row is None else own[row])
    return total


def of_new_rows(name, low, high, errors=None):
    return under_the_posterior(name, cases.of_rows(cases.full_atoms(), low, high, errors))


@pytest.mark.slow
def test_a_new_row_is_exact_unless_it_brings_its_flags_or_errors():
    posterior, new = run("errors"), pd.DataFrame({"y": [0.3, -1.0], "x": [1.0, NAN]})
    low = new[["x", "y"]].to_numpy()
    np.testing.assert_allclose(posterior.density(new), of_new_rows("errors", low, low), 0.03)
    new = new.assign(x_se=1.5, y_over=True, y_under=False)
    expected = of_new_rows("errors", low, np.add(low, [0, INF]), [[1.5, 0]] * 2)
    np.testing.assert_allclose(posterior.density(new), expected, 0.03)


@pytest.mark.slow
def test_a_conditional_law_takes_in_bounds_and_errors():
    posterior = run("errors")
    noisy = posterior.conditional({"x": 2.0, "x_se": 1.0}, "y").cdf(0.5).mean
    low, high = np.array([[[2.0, -INF], [2.0, NAN]], [[2.0, 0.5], [2.0, NAN]]])
    joint, alone = of_new_rows("errors", low, high, [[1.0, 0]] * 2)
    # The mean of each measure's conditional law is near the predictive's, but is not the same.
    assert noisy == pytest.approx(joint / alone, abs=0.04)
    law = posterior.conditional({"y": 1.0, "y_over": True, "y_under": False}, "x")
    grid = np.linspace(-2, 0.5, 26)
    between = np.trapezoid(law.density(grid).mean, grid)
    assert np.diff(law.cdf([-2, 0.5]).mean) == pytest.approx(between, abs=0.003)


@pytest.mark.slow
def test_imputations_are_the_true_values_within_their_bounds():
    frame, posterior = CASES["diagonal"].frame, run("diagonal")
    drawn = posterior.impute(0, 2000)
    assert drawn[0].drop(columns=["x", "y"]).equals(frame.drop(columns=["x", "y"]))
    x, y = np.array([own[["x", "y"]] for own in drawn]).T
    assert (y[frame.y_over] >= frame.y[frame.y_over].to_numpy()[:, None]).all() and (
        y[2] <= 1
    ).all()
    assert (x[1] == frame.x[1]).all() and (y[4] == frame.y[4]).all()
    mean, covariance = cases.diagonal_atoms()
    variance, sd = covariance[:, 0, 0], np.sqrt(covariance[:, 1, 1])
    shrunk = (mean[:, 0] * 2.0**2 + 1.8 * variance) / (2.0**2 + variance)
    z = -mean[:, 1] / sd
    beyond = mean[:, 1] + sd * np.exp(stats.norm.logpdf(z) - special.log_ndtr(-z))
    expected = (
        under_the_posterior("diagonal", shrunk, 4),
        under_the_posterior("diagonal", beyond, 3),
    )
    assert exact.has_mean(np.stack([x[4], y[3]], axis=1)[None], expected)


def test_ordinal_answers_are_in_levels():
    posterior, ends = run("ordinal"), np.array([-INF, *cases.CUTS, INF])
    grid = np.indices((3, 3)).reshape(2, -1).T
    chances = posterior.density(grid, num_draws=2000)
    np.testing.assert_allclose(chances, of_new_rows("ordinal", ends[grid], ends[grid + 1]), 0.08)
    assert chances.sum() == pytest.approx(1, abs=2e-3)
    shares = posterior.density([0, 1, 2], columns="y", num_draws=2000)
    np.testing.assert_allclose(shares, chances.reshape(3, 3).sum(axis=0), atol=2e-3)
    below = posterior.cdf([-1, 0, 1.5, 2], columns="y").mean
    np.testing.assert_allclose(below, [0, *shares.cumsum()], atol=0.02)
    assert np.array(posterior.quantile(0.5, columns="y")).ravel().tolist() == [1, 0, 2]
    law = posterior.conditional([2], "y")
    each = law.density([0, 1, 2]).mean
    np.testing.assert_allclose(law.cdf([0, 1, 2]).mean, each.cumsum(), atol=0.01)
    assert law.mean().mean == pytest.approx(each @ [0, 1, 2], abs=0.02)
    assert set(np.unique(posterior.sample_predictive(0, 500))) == {0, 1, 2}
    assert posterior.impute().y[3] == 1
    with pytest.raises(ValueError, match=r"2\.5 in row 0, which is not among its levels"):
        posterior.density([[1, 2.5]])


@pytest.mark.slow
def test_students_t_has_its_own_density_draws_and_conditional_law():
    posterior, rows = run("student"), np.array([[0.0, 0.5], [-4.0, -3.0], [NAN, 8.0]])
    expected = under_the_posterior("student", cases.of_student(rows, 2.0))
    np.testing.assert_allclose(posterior.density(rows), expected, 0.03)
    far = np.mean(posterior.sample_predictive(0, 40_000)[:, 0] > 5)
    assert far == pytest.approx(1 - posterior.cdf(5, columns="x").mean[0], abs=0.005)
    law, grid = posterior.conditional([4.0], "y"), np.linspace(-3, 3, 61)
    between = np.trapezoid(law.density(grid).mean, grid)
    assert np.diff(law.cdf([-3, 3]).mean) == pytest.approx(between, abs=0.002)
    assert posterior.clusters().parameters["scale_matrix"].mean.shape[1:] == (2, 2)
    assert "scale x" in str(posterior.clusters()) and not posterior.impute().isna().any().any()
    assert np.isfinite(posterior.outlier_scores().mean).all()


@functools.cache
def trial():
    """A table with a censored time, an ordinal text, a noisy value and a category."""
    rng, n = np.random.default_rng(0), 300
    arm, frailty = np.arange(n) % 2, rng.normal(size=n)
    time, end = np.exp(3 + arm + 0.5 * frailty), rng.uniform(10, 120, n)
    pain = np.array(PAIN)[np.digitize(frailty + 0.5 * rng.normal(size=n), [-0.5, 0.7])]
    frame = pd.DataFrame(
        {
            "alive": time > end,
            "time": np.minimum(time, end),
            "pain": pd.Categorical(np.where(np.arange(n) < 20, None, pain), PAIN, ordered=True),
            "arm": np.array(["old", "new"])[arm],
            "dose": 4 * arm + rng.normal(size=n),
            "se": 0.8,
        },
        index=np.arange(n) + 7,
    )
    ways = {"time": dp.Censored(right="alive"), "pain": dp.Ordinal(), "dose": dp.WithError("se")}
    options = SHORT | {"observed_as": ways, "support": {"time": "positive"}, "init": arm}
    return frame, options, dp.sample(0, frame, **options)


@pytest.mark.slow
def test_a_trial_gives_back_each_arms_survival():
    frame, _, posterior = trial()
    assert posterior.columns == ("time", "pain", "arm", "dose")
    assert f"log(time) ({frame.alive.sum()} censored), dose (with errors)" in " ".join(
        str(posterior).split()
    )
    median = posterior.conditional({"arm": "new"}, "time", given="arm").quantile(0.5, 0.99)
    recorded = frame.time[frame.arm == "new"].median()
    assert recorded < median.lower < np.exp(4) < median.upper
    assert posterior.quantile(0.9, columns="pain").mean.tolist() == ["severe"]
    assert posterior.cdf(PAIN, columns="pain").mean[2] == pytest.approx(1)
    with pytest.raises(TypeError, match="no mean"):
        posterior.conditional({"time": 30.0}, "pain", given="time").mean()
    filled = posterior.impute()
    assert filled.dtypes.equals(frame.dtypes) and filled.index.equals(frame.index)
    assert (filled.time > frame.time).equals(frame.alive) and filled.pain.notna().all()
    assert filled.dose.std() < frame.dose.std()
    new = posterior.sample_predictive(0, 200, as_frame=True)
    assert new.pain.dtype == frame.pain.dtype and (new.time > 0).all()
    assert posterior.to_frame(frame).index.equals(frame.index)
    assert np.mean(posterior.predict(frame) == posterior.partition()) > 0.95


@pytest.mark.slow
def test_it_is_saved_resumed_and_drawn(tmp_path):
    frame, options, posterior = trial()
    posterior.save(tmp_path / "trial")
    loaded = dp.load(tmp_path / "trial")
    np.testing.assert_array_equal(loaded.log_density(frame[:9]), posterior.log_density(frame[:9]))
    assert loaded.impute(1).equals(posterior.impute(1))
    options = options | {"checkpoint": tmp_path / "run"}
    dp.sample(0, frame, **options | {"num_samples": 20})
    assert_same(dp.sample(0, frame, **options), posterior)
    with pytest.raises(ValueError, match="other 'observed_as'"):
        dp.sample(0, frame.assign(alive=~frame.alive), **options)

    labels = [text.get_text() for text in posterior.plot_survival(by="arm").get_legend().texts]
    assert labels == ["arm = new", "arm = old", "95% band", "Kaplan-Meier"]
    ticks = posterior.plot_density("pain").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == PAIN
    assert all(posterior.plot_check(name).has_data() for name in ("time", "pain", "dose"))
    assert posterior.plot_profiles().size >= 4 and posterior.plot_clusters().has_data()
    assert posterior.to_arviz(log_likelihood=True, posterior_predictive=True, num_draws=8)
    matplotlib = pytest.importorskip("matplotlib.pyplot")
    matplotlib.close("all")


@pytest.mark.slow
def test_a_regression_takes_text_and_a_censored_response(tmp_path):
    rng, n = np.random.default_rng(0), 400
    dose, city = rng.uniform(0, 4, n), rng.choice(["Oslo", "Lyon", "Pisa"], n)
    y = 1 + 0.5 * dose + (city == "Oslo") - 2 * (city == "Pisa") + 0.4 * rng.normal(size=n)
    frame = pl.DataFrame({"y": y.clip(None, 2.5), "city": city, "dose": dose, "full": y > 2.5})
    family, ways = families.LinearRegression(response="y"), {"y": dp.Censored(right="full")}
    dp.sample(0, frame, family, observed_as=ways, init=1, **SHORT).save(tmp_path / "fit")
    posterior = dp.load(tmp_path / "fit")
    table = posterior.clusters(0.999).to_pandas().loc[0]
    names = "intercept", "city=Oslo", "city=Pisa", "dose"
    for name, value in zip(names, (1, 1, -2, 0.5), strict=True):
        assert table.lower[f"coefficient {name}"] < value < table.upper[f"coefficient {name}"]
    new = pd.DataFrame({"dose": [4.0, 0.0], "city": ["Oslo", "Pisa"]})
    np.testing.assert_allclose(posterior.predict_response(new).mean, [4, -1], atol=0.25)
    np.testing.assert_allclose(posterior.conditional(new, "y").mean().mean, [4, -1], atol=0.25)
    rows = posterior.sample_predictive(0, 900, as_frame=True).to_pandas()
    assert rows.groupby("city").y.mean().round().tolist() == [2, 3, 0]
    assert posterior.plot_response("city", "y").has_data() and posterior.plot_survival().has_data()
    with pytest.raises(ValueError, match="'Rome' in row 0, which the data lacked"):
        posterior.predict_response({"dose": 1.0, "city": "Rome"})


def test_turnbulls_curve_is_kaplan_and_meiers_for_right_censoring():
    rng = np.random.default_rng(0)
    time, end = rng.exponential(size=(2, 200)).round(1)
    low, high = np.minimum(time, end), np.where(time > end, INF, time)
    expected = stats.ecdf(stats.CensoredData.right_censored(low, time > end)).sf
    np.testing.assert_allclose(survival_of(low, high)(low), expected.evaluate(low), atol=1e-4)
    # Two intervals that overlap share their mass there.
    steps = survival_of(np.array([-INF, 1.0, 5.0]), np.array([2.0, 3.0, 5.0]))
    np.testing.assert_allclose(steps(np.array([0.5, 2, 4, 5])), [1, 1 / 3, 1 / 3, 0], atol=1e-4)
