import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxbeta.runtime.chunks import matmul_in_chunks


@pytest.mark.parametrize("shape", [(14, 5000, 11), (3, 7, 0), (40, 1025, 40), (2, 0, 2)])
def test_a_product_in_chunks_is_the_whole_product(shape):
    generator = np.random.default_rng(0)
    left, right = generator.integers(-9, 9, shape[:2]), generator.integers(-9, 9, shape[1:])
    assert_array_equal(matmul_in_chunks(1.0 * left, 1.0 * right), left @ right)
