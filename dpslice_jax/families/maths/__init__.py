"""The mathematics of each family, in working units. Nothing here reads or names a column."""
