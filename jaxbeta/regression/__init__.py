"""Regression of the mean or mode: links, the likelihood, formulas and results."""
