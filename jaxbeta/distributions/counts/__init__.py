"""Binomial counts whose probability has one of our priors.

Read ``updated`` first, for the probability given the counts. ``compound`` is the count itself.
``exact`` keeps the digits of large counts for both.
"""
