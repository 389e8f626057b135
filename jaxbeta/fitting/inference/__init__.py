"""Intervals, tests and scores. Read ``fitted`` first: all else is a function of its record."""
