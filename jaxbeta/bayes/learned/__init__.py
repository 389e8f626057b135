"""A prior that is learned across the rows of a batch, by empirical Bayes.

Read ``prior`` first. It is a mixture of ``normals`` in the ``coordinates`` of a law. All the work
starts from each row's posterior under the default prior: ``learning`` fits the mixture to those,
and ``updating`` turns each into the posterior under the mixture. ``batch`` runs both.
"""
