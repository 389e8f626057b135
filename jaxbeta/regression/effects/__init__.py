"""How the predicted mean moves with each covariate.

Read ``marginal`` first. ``variables`` decides what can be moved, with ``step_functions``.
``curves`` works out what ``plots`` draws.
"""
