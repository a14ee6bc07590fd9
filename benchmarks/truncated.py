"""Stick-breaking mixtures cut off at a fixed length, as NumPyro users write them for NUTS."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

COMPONENTS = 20


def weights(alpha):
    sticks = numpyro.sample("sticks", dist.Beta(1, alpha).expand([COMPONENTS - 1]))
    left = jnp.append(0, jnp.cumsum(jnp.log1p(-sticks)))
    return dist.Categorical(logits=left + jnp.append(jnp.log(sticks), 0))


def shared_sigma(y):
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 4.0))
    means = numpyro.sample("means", dist.Normal(0, 3).expand([COMPONENTS]))
    numpyro.sample("y", dist.MixtureSameFamily(weights(alpha), dist.Normal(means, sigma)), obs=y)


def full_covariance(y):
    """For standardised columns."""
    d = y.shape[1]
    alpha = numpyro.sample("alpha", dist.Gamma(1.0, 1.0))
    with numpyro.plate("components", COMPONENTS):
        means = numpyro.sample("means", dist.Normal(jnp.zeros(d), 1).to_event(1))
        spreads = numpyro.sample("spreads", dist.LogNormal(jnp.full(d, -1.0), 0.7).to_event(1))
        correlations = numpyro.sample("correlations", dist.LKJCholesky(d))
    clusters = dist.MultivariateNormal(means, scale_tril=spreads[..., None] * correlations)
    numpyro.sample("y", dist.MixtureSameFamily(weights(alpha), clusters), obs=y)
