"""Tails, quantiles, draws, moments, modes, entropy and divergence, as functions of a ``Law``.

Read ``tails`` first. ``quadrature`` has the nodes for all that is not in closed form. ``mixtures``
does the same work for weighted laws, and ``counts`` for a law that has met binomial counts.
"""
