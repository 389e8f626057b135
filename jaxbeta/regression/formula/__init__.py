"""From a formula and a data frame to a response and design matrices.

Read ``learning`` first, which makes the ``model_formula``. ``syntax`` parses the text,
``expressions`` runs its Python, and ``factors``, ``encoding`` and ``designs`` build the columns.
``constants`` and ``other_rows`` see that new rows are treated as the fitted ones were.
"""
