"""From coefficients to each row's law, and so to the likelihood.

Read ``rows`` first. It goes from ``predictors`` through ``links`` to ``shapes``, with ``ends`` for
the chances of 0 and 1. ``likelihood`` sums the rows for the search.
"""
