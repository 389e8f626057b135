"""The program that an accelerator gets, as far as a CPU can check it."""

import re
from functools import partial

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from jaxbeta.api.fit_batch import _fit
from jaxbeta.law import FAMILIES


@jax.enable_x64(False)
def lowered(function, shape, *platforms):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, "float32"))
    return [traced.lower(lowering_platforms=(name,)).as_text() for name in platforms]


def test_lanes_suit_the_platform_that_is_lowered():
    cpu, cuda = lowered(partial(jb.fit_batch, family="beta"), (2**17, 128), "cpu", "cuda")
    few, many = "tensor<512x128xf32>", "tensor<32768x128xf32>"
    assert few in cpu and many not in cpu
    assert many in cuda and few not in cuda


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda x: jb.fit_batch(x, "cbeta", optimizer=optax.lbfgs()).cov.sum()),
        jb.posterior_batch,
        jax.vmap(lambda y: jb.regress_design(y, y[:, None])),
    ],
    ids=["fit_batch", "posterior_batch", "regress_design"],
)
def test_a_gpu_gets_products_at_full_precision_and_no_host_calls(function):
    (module,) = lowered(function, (64, 128), "cuda")
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
    assert products and not [line for line in products if "[HIGHEST, HIGHEST]" not in line]
    assert not re.findall(r"custom_call @\S*(?:callback|lapack)", module)


@pytest.mark.slow
def test_a_row_depends_on_neither_its_neighbours_nor_the_layout():
    # Row 74 has two maxima, one on an edge, whose heights float32 cannot tell apart.
    x = np.random.default_rng(0).beta(2, 5, (256, 128)).astype("float32")
    on_cpu, on_gpu = (
        partial(jax.jit(partial(_fit, FAMILIES["cbeta"], None, platform, None)), held={})
        for platform in ("cpu", "cuda")
    )
    expected, wide = (fit(x, np.ones_like(x)) for fit in (on_cpu, on_gpu))
    assert_array_equal(wide.status, expected.status)
    finished = expected.status != jb.Status.MAX_STEPS  # the others hold no estimates
    for name, values in expected[finished].params.items():
        assert_allclose(wide[finished].params[name], values, rtol=1e-3, atol=1e-4)

    others = np.r_[x[:128][::-1], np.sqrt(x[128:])]
    moved = on_cpu(others, np.ones_like(x))[127::-1]
    jax.tree.map(assert_array_equal, moved, expected[:128])
