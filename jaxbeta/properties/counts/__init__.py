"""A law as the prior of a binomial probability.

Read ``marginal`` first: the probability of a count, on panels that ``bulk`` places. ``window`` is
its quick form. ``tails`` are those of the count, and ``posterior_tails`` those of the probability.
"""
