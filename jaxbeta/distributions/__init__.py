"""The NumPyro distributions, and the formulas behind their methods."""
