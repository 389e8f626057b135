"""A regression's predictions, bands, tests and diagnostics.

Read ``fitted`` first: all else is a function of its record.
"""
