"""A fit in words and figures.

Read ``summaries`` first, whose last paragraph comes from ``advice``. ``plot_data`` works out what
``plots`` draws.
"""
