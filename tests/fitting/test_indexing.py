import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from tests.storage.examples import opened

each_batch = pytest.mark.parametrize("name", ["fit_batch", "posterior_batch"])
ROWS = np.arange(6).reshape(2, 3)


def numbered(name):
    """A batch in NumPy arrays, with the shape of ROWS, whose ``n`` tells them apart."""
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), opened(name))
    return type(batch)(**vars(batch) | {"n": 1.0 * ROWS})


@pytest.mark.parametrize(
    "index",
    [
        *(-1, np.s_[::-1], np.s_[:0], np.s_[1, -2], np.s_[..., 1], np.s_[None, 0], np.s_[:, None]),
        *([1, 0, 1], np.s_[[0, 1], [2, 0]], ROWS % 2 == 0, np.s_[:, [True, False, True]]),
    ],
    ids=str,
)
def test_an_index_acts_on_the_batch_axes_as_in_numpy(index):
    chosen, rows = numbered("fit_batch")[index], ROWS[index]
    assert_array_equal(chosen.n, rows, strict=False)
    assert_array_equal(chosen.cov, np.asarray(opened("fit_batch").cov)[rows % 3], strict=True)


@each_batch
def test_rows_of_jax_arrays(name):
    batch = opened(name)
    chosen = batch[batch.params["alpha"] > batch.params["alpha"].min()]
    assert len(batch) == 3 and len(chosen) == 2 and isinstance(chosen.status, jax.Array)
    assert [row.params["beta"] for row in batch] == batch.params["beta"].tolist()
    assert_array_equal(jax.device_put(numbered(name))[..., 1].n, [1, 4])


@each_batch
def test_a_row_is_a_single_result(name):
    batch = opened(name)
    row = pickle.loads(pickle.dumps(batch[-1]))
    assert row.status is jb.Status.CONVERGED and row.converged is True
    assert row.params == {name: values[2] for name, values in batch.params.items()}
    assert "30 observations" in row.summary() and row.distribution.batch_shape == ()
    ends = (lambda fit: fit.confint()) if name == "fit_batch" else (lambda post: post.interval())
    assert_allclose(ends(row)["alpha"], np.array(ends(batch)["alpha"])[:, 2])
    if name == "fit_batch":
        assert row.to_pandas().estimate.to_dict() == row.params


@each_batch
def test_a_traced_index_gives_an_invalid_row_if_it_misses(name):
    batch, row_at = opened(name), jax.jit(lambda batch, index: batch[index])
    assert row_at(batch, -2).params == batch[1].params
    assert jax.eval_shape(lambda index: batch[[index, index + 1]], 0).status.shape == (2,)
    for miss in (3, -4):
        row = row_at(batch, miss)
        assert row.status == jb.Status.INVALID_DATA and np.isnan(row.params["alpha"])


def test_bad_indices_raise():
    batch = opened("fit_batch")
    for index in (3, -4, [0, 3], jax.device_put(3), (0, 0), 0.5, np.ones(2, bool)):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(IndexError):
        jax.eval_shape(lambda batch, row: batch[row, 3], numbered("fit_batch"), 0)
    with pytest.raises(TypeError, match=r"\.params\['alpha'\]"):
        batch["alpha"]
    for use in (len, list, lambda single: single[0]):
        for single in (opened("fit"), opened("posterior"), batch[0]):
            with pytest.raises(TypeError, match="not a batch"):
                use(single)


@pytest.mark.parametrize("name", ["fit", "fit_batch", "posterior_batch"])
def test_to_numpy_and_pandas_a_result_is_one_object(name):
    result = opened(name)
    frame = pd.DataFrame({"site": [1, 2, 3], "everywhere": result, "first": None})
    frame.loc[0, "first"] = result
    cells = [*np.asarray([result, result]), *frame.everywhere, frame["first"][0]]
    assert len(cells) == 6 and all(cell is result for cell in cells)
    assert result and opened("fit_batch")[:0]


@each_batch
def test_a_batch_of_shapes_can_be_printed(name):
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda batch: batch, opened(name)))
    assert repr(jax.tree.map(np.shape, opened(name)))
