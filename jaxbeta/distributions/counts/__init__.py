"""Binomial counts whose probability has one of our priors.

Read ``updated`` first, for the probability given the counts. ``compound`` is the count itself.
``exact`` chooses the types of large counts for both.
"""
