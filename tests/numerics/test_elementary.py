import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbeta.numerics import elementary


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_logarithms_read_every_exponent_and_the_subnormal_numbers(dtype):
    info = np.finfo(dtype)
    powers = np.random.default_rng(0).uniform(info.minexp - info.nmant, info.maxexp, 4000)
    x = np.r_[2**powers, info.smallest_subnormal, info.tiny, np.nextafter(info.tiny, 0)]
    x = x.astype(dtype)
    assert np.sum(x < info.tiny) > 50
    true = np.log(x.astype(float))
    assert_allclose(elementary.log_near_one(x, x - 1), true, rtol=2 * info.eps)
    rough = jax.jit(elementary.rough_log2, static_argnums=1)(x, True) / 256
    assert_allclose(rough, true / np.log(2), atol=0.091, rtol=0)


def test_the_series_logarithm_outside_the_positive_numbers():
    x = np.tile([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan], 20)
    assert_array_equal(elementary.log(x)[:6], [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan])
