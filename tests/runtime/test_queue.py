"""The program that an accelerator gets, as far as a CPU can check it."""

import math
import re
from functools import partial

import jax
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from benchmarks.loops import counted


@jax.enable_x64(False)
def lowered(function, shape, *platforms):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, "float32"))
    return [traced.lower(lowering_platforms=(name,)).as_text() for name in platforms]


def test_slots_suit_the_platform_that_is_lowered():
    cpu, cuda = lowered(partial(jb.fit_batch, family="beta"), (2**17, 128), "cpu", "cuda")
    few, many = "tensor<64x128xf32>", "tensor<16384x128xf32>"
    assert few in cpu and many not in cpu
    assert many in cuda and few not in cuda


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "shape", "at_once"),
    [
        (lambda y: jb.regress_design(y, y[:, None], family="beta"), (10**6,), 10**6),
        (partial(jb.posterior_batch, family="beta"), (100, 10**4), 10**5),
    ],
    ids=["regress_design", "posterior_batch"],
)
def test_an_accelerator_takes_long_data_at_once(function, shape, at_once):
    def sizes_of_logarithms(module):
        shapes = re.findall(r"stablehlo\.log .*tensor<([\dx]+)xf32>", module)
        return [math.prod(map(int, shape.split("x"))) for shape in shapes]

    cpu, cuda = map(sizes_of_logarithms, lowered(function, shape, "cpu", "cuda"))
    assert sum(size >= at_once for size in cuda) > sum(size >= at_once for size in cpu)


def while_loops(jaxpr):
    """Those ``while`` loops that an accelerator gets. Its branch of a choice comes last."""
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        is_by_platform = equation.params.get("branches_platforms") is not None
        yield from [equation] * (equation.primitive.name == "while")
        for each in inner[-1:] if is_by_platform else inner:
            yield from while_loops(each)


@pytest.mark.slow
def test_an_accelerator_tests_only_the_queues_of_screens_and_climbs():
    program = jax.make_jaxpr(jb.fit_batch)(np.ones((400, 250)))
    assert len(list(while_loops(program.jaxpr))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda x: jb.fit_batch(x, "cbeta", optimizer=optax.lbfgs()).cov.sum()),
        jb.posterior_batch,
        jax.vmap(lambda y: jb.regress_design(y, y[:, None])),
        pytest.param(partial(jb.posterior_batch, trials=20), marks=pytest.mark.exhaustive),
    ],
    ids=["fit_batch", "posterior_batch", "regress_design", "posteriors of counts"],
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
    on_cpu = jax.jit(partial(jb.fit_batch, family="cbeta", prior=None))
    expected, (counts, wide) = on_cpu(x), counted("cbeta", x)
    assert counts.tests < 300 and counts.batch_steps < 3 * counts.row_steps
    assert_array_equal(wide.status, expected.status)
    finished = expected.status != jb.Status.MAX_STEPS  # the others hold no estimates
    for name, values in expected[finished].params.items():
        assert_allclose(wide[finished].params[name], values, rtol=1e-3, atol=1e-4)

    others = np.r_[x[:128][::-1], np.sqrt(x[128:])]
    moved = on_cpu(others)[127::-1]
    jax.tree.map(assert_array_equal, moved, expected[:128])
