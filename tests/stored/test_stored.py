import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxbeta as jb
from tests.stored.make_version1 import readings

FILES = sorted(Path(__file__).with_name("version1").glob("*.pickle"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)


def names_in(data):
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(data)).load()
    return found


@each_file
def test_version_1_gives_what_it_gave_and_can_be_stored_again(path):
    stored = pickle.loads(path.read_bytes())
    again = pickle.loads(pickle.dumps(stored))
    assert type(again) is type(stored)
    found = readings(path.stem, again)
    for name, true in json.loads(path.with_suffix(".json").read_text()).items():
        if (path.stem, name) == ("regression_cubic", "confint"):  # γ and δ now get profiles
            found[name], true = found[name][:-2], true[:-2]
        assert_allclose(np.asarray(found[name], float), true, rtol=1e-5, err_msg=name)
    if hasattr(stored, "plot") and path.stem != "fit_batch":
        assert stored.plot().axes
        assert stored.summary() == again.summary()


@pytest.mark.parametrize("path", [path for path in FILES if path.stem[:4] not in ("dist", "tran")])
def test_a_result_names_nothing_private(path):
    names = names_in(pickle.dumps(pickle.loads(path.read_bytes())))
    assert {name for name in names if name.startswith("jax")} == {"jaxbeta.restore"}


def test_version_1_opens_before_jaxbeta_is_imported():
    code = f"import pickle; print(pickle.load(open({str(FILES[3])!r}, 'rb')).family)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "scbeta\n"


def test_a_regression_keeps_its_modules_levels_and_transforms():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "y": generator.beta(2, 5, 60),
            "x": generator.normal(size=60),
            "dose": pd.Categorical(np.resize([3, 1, 2], 60), [3, 2, 1], ordered=True),
            "site": np.resize(["a", "b"], 60),
            "when": pd.date_range("2020", periods=60, tz="UTC"),
        }
    )
    fit = jb.regress("y ~ special.expit(x) + dose + site | scale(when.dt.day)", frame, "beta")
    data = pickle.dumps(fit)
    assert not [name for name in names_in(data) if name.startswith("formulaic")]
    for again in (pickle.loads(data), copy.deepcopy(fit)):
        assert_array_equal(again.predict(frame[:7], "variance"), fit.predict(kind="variance")[:7])
    assert_allclose(fit.predict(), special.expit(fit.predict(kind="link")))


def test_a_later_version_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        jb.restore({"version": 99, "kind": "fit"})
