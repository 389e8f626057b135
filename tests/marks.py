import pytest


def slow(*values):
    """Cases of a test that the slow suite takes, while the main one keeps the others."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def exhaustive(*values):
    """Cases that only ``make test-exhaustive`` takes."""
    return [pytest.param(value, marks=pytest.mark.exhaustive) for value in values]
