"""Likelihoods: what was observed, times what moves from row to row, times a prior."""
