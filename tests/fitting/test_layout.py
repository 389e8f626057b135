"""A layout's indices and embeddings, against products with a matrix of picks."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxbeta.fitting.search.layout import Layout

WHOLE = Layout.of({"zero": 0, "location": 3, "gamma": 1, "delta": 1, "concentration": 2})
PLACES = {"zero": [], "location": [0, 1, 2], "gamma": [3], "delta": [4], "concentration": [5, 6]}


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_a_part_in_any_order_lands_in_its_own_places(as_array):
    generator = np.random.default_rng(0)
    for blocks in itertools.permutations(("zero", "location", "delta", "concentration"), 2):
        part = Layout.of({block: len(PLACES[block]) for block in blocks})
        picks = np.eye(WHOLE.size)[:, [place for block in blocks for place in PLACES[block]]]
        matrix = generator.normal(size=(part.size, part.size))
        assert_array_equal(WHOLE.embedded(part, as_array(matrix)), picks @ matrix)
        assert_array_equal(WHOLE.embedded(part, as_array(matrix), axes=2), picks @ matrix @ picks.T)
        assert_array_equal(WHOLE.mask(*blocks), picks.any(axis=1))


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_the_map_and_the_others_make_the_whole(as_array):
    vector = as_array(np.arange(7.0))
    assert_array_equal(vector[WHOLE.map], [3, 4])
    assert_array_equal(WHOLE.with_map(vector[WHOLE.others], vector[WHOLE.map]), vector)
