"""Mathematics that knows nothing of the families.

Read ``point`` first: a position in (0, 1) that keeps its digits at both ends. ``elementary`` and
``roots`` serve every density and quantile. ``panels``, ``area``, ``cubature`` and ``importance``
are four kinds of integral.
"""
