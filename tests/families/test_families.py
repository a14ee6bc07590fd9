"""Each family's formulas against SciPy, and its checks of parameters."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpslice_jax as dp
from dpslice_jax import families, streams
from dpslice_jax.data.reading import read_table
from tests import exact
from tests.cases import CASES, prepare

# In one column, InvGamma(shape, scale) is InvWishart(2 shape, 2 scale).
ROUNDED_LINE = (
    exact.LINE[:, None],
    families.Normal(0.3, 0.4, 2.0, 0.7, rounding_variance=0.2),
    exact.multivariate([0.3], 0.4, 4.0, np.array([[1.4]]), 0.2),
)
MANY_LEVELS = list(range(20))
EXTRA = {
    "rounded line": ROUNDED_LINE,
    "through the origin": (
        CASES["regression"].data,
        families.LinearRegression([0.2, -0.5], 0.6, 2.0, 1.5, intercept=False),
        exact.regression([0.2, -0.5], 0.6, 2.0, 1.5, intercept=False),
    ),
    "many levels": (
        CASES["categorical"].data,
        families.Categorical(0.3, levels=20),
        exact.categorical(0.3, [MANY_LEVELS] * 2),
    ),
}


@jax.jit
def evaluate(family, data, first, second):
    union = family.combine(family.statistics(data, first), family.statistics(data, second))
    atom = family.draw_atom(streams.from_key(jax.random.key(0)), union)
    pointwise = family.log_density(atom, data) + family.log_penalty(atom)
    return (
        family.log_marginal(union),
        family.log_predictive(union, data),
        family.log_join(union, data),
        family.log_marginal(family.remove(union, family.statistics(data, second))),
        family.log_likelihood(atom, union),
        pointwise @ (first | second).astype(float),
    )


@pytest.mark.slow_except(
    "known", "normal", "full", "poisson", "bernoulli", "categorical", "multinomial", "regression"
)
@pytest.mark.parametrize("name", [*(name for name in CASES if name != "neal"), *EXTRA])
@settings(deadline=None, max_examples=25, derandomize=True)
@given(sides=st.lists(st.integers(0, 2), min_size=6, max_size=6))
def test_formulas_hold_for_any_two_sets_of_points(name, sides):
    values, family, log_marginal = (CASES | EXTRA)[name]
    model, units, _, data = prepare(read_table(values), family, 1.0)
    sides = np.array(sides)
    found = evaluate(model.family, data, sides == 1, sides == 2)
    marginal, predictive, joined, reduced, summed, pointwise = jax.device_get(found)
    members = values[sides > 0]
    expected = log_marginal(members) if len(members) else 0.0
    assert marginal + len(members) * model.family.log_jacobian(units) == pytest.approx(
        expected, abs=1e-4
    )
    assert summed == pytest.approx(pointwise, rel=1e-4, abs=1e-4)
    left = values[sides == 1]
    assert reduced + len(left) * model.family.log_jacobian(units) == pytest.approx(
        log_marginal(left) if len(left) else 0, abs=1e-4
    )
    extended = [log_marginal(np.concatenate([members, [y]])) - expected for y in values]
    np.testing.assert_allclose(joined + model.family.log_jacobian(units), extended, atol=1e-4)
    if "rounded" not in name:  # where joining also charges the point its penalty
        np.testing.assert_allclose(predictive, joined, atol=1e-5)


def test_a_family_is_a_pytree():
    family = families.Normal(1.0, dp.GammaPrior(2.0, 3.0), scale=4.0)
    assert jax.tree.leaves(family) == [1.0, 2.0, 3.0, 4.0]
    assert jax.tree.map(lambda x: 2 * x, family) == families.Normal(2, dp.GammaPrior(4, 6), scale=8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: families.KnownVarianceNormal(variance=0), "variance must be positive"),
        (lambda: families.KnownVarianceNormal(prior_mean=np.nan), "prior_mean must be finite"),
        (lambda: families.KnownVarianceNormal(variance=dp.GammaPrior(1, 1)), "must be a number"),
        (lambda: families.Normal(kappa=-1), "kappa must be positive"),
        (lambda: families.Normal(shape="2"), "shape must be a number"),
        (lambda: families.Normal(shape=[1, 2]), "has shape"),
        (lambda: families.Normal(rounding_variance=-1), "must not be negative"),
        (lambda: families.MultivariateNormal(scale=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: families.MultivariateNormal(scale=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: families.MultivariateNormal(scale=-1.0), "positive definite"),
        (lambda: dp.GammaPrior(1, 0), "rate must be positive"),
        (lambda: dp.sample(0, exact.PLANE, families.Normal()), "Use MultivariateNormal"),
        (lambda: dp.sample(0, exact.PLANE, families.MultivariateNormal(df=1)), "above 1"),
        (
            lambda: dp.sample(0, exact.PLANE, families.MultivariateNormal(scale=np.eye(3))),
            r"\(2, 2\)",
        ),
        (lambda: dp.sample(0, exact.PLANE, families.DiagonalNormal([0, 0, 0])), "has 2 columns"),
        (lambda: dp.sample(0, exact.LINE * 1e-30, families.KnownVarianceNormal()), "data's units"),
        (lambda: dp.sample(0, exact.LINE, families.Normal), "Call it"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
