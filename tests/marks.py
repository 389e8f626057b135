import pytest


def slow(*values):
    """Cases of a test that the slow suite takes, while the main one keeps the others."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
