import os

import jax
import pytest

ON_CPU = os.environ.get("JAXBETA_DEVICE") == "cpu"
not_on_cpu = pytest.mark.skipif(ON_CPU, reason="the other suites compile this for the CPU")


def on(platform, function, *arguments):
    """The result in NumPy arrays, once it is seen to have been computed there."""
    device = jax.devices(platform)[0]
    with jax.default_device(device):
        result = function(*jax.device_put(arguments, device))
    assert {one for leaf in jax.tree.leaves(result) for one in leaf.devices()} == {device}
    return jax.device_get(result)


def on_device(function, *arguments):
    return on("cpu" if ON_CPU else None, function, *arguments)


def on_both(function, *arguments):
    """On the device that is tested, and on the CPU."""
    return on_device(function, *arguments), on("cpu", function, *arguments)
