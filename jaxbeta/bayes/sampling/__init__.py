"""The posterior of counts or rounded values, by importance sampling.

Read ``integral`` first. ``proposals`` begins the sampling, in ``coordinates`` that follow the
``plain_ridge``, and ``many_laws`` evaluates the likelihood. ``with_fixed`` serves a fit that holds
some parameters.
"""
