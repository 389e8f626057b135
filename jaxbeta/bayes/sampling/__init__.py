"""The posterior of counts or rounded values, by importance sampling.

Read ``integral`` first. ``proposals`` begins the sampling, in the ``coordinates`` that suit it, and
``many_laws`` evaluates the likelihood.
"""
