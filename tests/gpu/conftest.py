"""``make test-gpu``. These tests need pytest and the ``formula`` extra, and no network."""

import os

import jax
import numpy as np
import pytest

from tests.gpu.devices import ON_CPU


def pytest_configure():
    # Several workers share the device, so none may claim most of its memory in advance.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not ON_CPU and jax.default_backend() == "cpu":
        raise pytest.UsageError(
            "JAX finds no accelerator. Install its plugin, as with pip install 'jax[cuda13]', or "
            "run these tests on the CPU with make test-gpu DEVICE=cpu."
        )


def pytest_report_header():
    return f"JAX {jax.__version__} on {'the CPU' if ON_CPU else jax.devices()[0].device_kind}"


@pytest.fixture(params=["float32"] if ON_CPU else ["float32", "float64"])
def dtype(request):
    """The main suite has float64 on the CPU."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
