"""The posterior of one law's parameters, as weighted particles, with its evidence.

Read ``posterior`` first. Exact values are integrated in ``quadrature/``, and counts or rounded
values in ``sampling/``. Both take the ``prior`` as it comes. ``results`` has the ``Posterior``,
whose methods call the other files. ``fit_counts`` fits a prior to counts.
"""
