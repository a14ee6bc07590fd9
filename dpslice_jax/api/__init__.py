"""The calls that tie all the layers together: `dp.sample`, `dp.Posterior` and `dp.load`."""
