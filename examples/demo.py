"""Four chains on the galaxy velocities. `make demo` runs this."""

import matplotlib.pyplot as plt

import dpslice_jax as dp

family = dp.families.Normal(prior_mean=20.0, kappa=0.05, shape=2.0, scale=1.0)
posterior = dp.sample(
    0, dp.datasets.galaxies(), family, alpha=1.0, num_samples=5000, keep_labels=1000, progress=True
)
print(posterior)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.2), width_ratios=[5, 3], layout="constrained"
)
posterior.plot_density(ax=left).set_xlabel("galaxy velocity (1000 km/s)")
posterior.plot_num_clusters(ax=right)
figure.savefig("galaxies.png", dpi=160)
print("\nSaved galaxies.png")
