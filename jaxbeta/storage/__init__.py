"""The stored form of every result and distribution, and the migrations from earlier forms.

Importing this folder teaches ``pickle`` all of them. Read ``state`` first.
"""

from jaxbeta.storage import batch_regressions, distributions, regressions, results, version1
from jaxbeta.storage.state import restore

__all__ = ["batch_regressions", "distributions", "regressions", "restore", "results", "version1"]
