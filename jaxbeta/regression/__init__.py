"""Covariates move the law. It extends ``fitting``, which never imports it.

Read ``regress`` first. It builds a ``problem``, applies any ``centring``, calls ``solve``, and
returns one of ``results``.

    formula/     from text and a frame to design matrices
    model/       from coefficients to each row's law, and the likelihood
    groups/      random effects
    inference/   predictions, bands, tests and diagnostics
    sandwich/    robust and clustered errors
    effects/     marginal effects and their curves
    batch/       one design for every row of a matrix
"""
