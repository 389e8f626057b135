import csv
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from references import datasets

ROOT = Path(__file__).parents[1]

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
# Nearly all the suite's time is compilation, which workers and subprocesses can share.
cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
jax.config.update("jax_compilation_cache_dir", cache)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_itemcollected(item):
    if item.get_closest_marker("exhaustive"):
        item.add_marker("slow")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("JAXBETA_DATA"):
        pytest.skip("JAXBETA_DATA does not name the folder of reference data")
    return Path(os.environ["JAXBETA_DATA"])


@pytest.fixture(scope="session")
def hba1c(data_folder):
    with open(data_folder / "hba1c.csv") as file:
        return np.array([float(row["hba1c"]) / 100 for row in csv.DictReader(file)])


@pytest.fixture(scope="session")
def bodyfat():
    return datasets.bodyfat()["fat"].to_numpy()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel takes memory maps, of which a process has a limited number."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_text().splitlines()) > 35_000:
        jax.clear_caches()
