"""Intervals, tests, effects and diagnostics: functions of a ``fitted.FittedModel``."""
