"""The result of sampling, and what is computed from it."""
