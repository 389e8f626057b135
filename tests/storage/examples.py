"""Results of every kind that need nothing compiled."""

import pickle
from pathlib import Path


def opened(name):
    return pickle.loads((Path(__file__).parent / f"version2/{name}.pickle").read_bytes())
