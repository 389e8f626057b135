"""The NumPyro distributions, and the formulas behind their methods."""

from jaxbeta.distributions import divergence as divergence
