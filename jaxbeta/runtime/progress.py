"""Signs of life on a terminal, for work that takes more than a moment."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 2.0  # seconds


@contextmanager
def working(label: str | None, total: int | None = None) -> Iterator[tqdm]:
    """A bar to ``update``, or with no total a clock. It ticks on through a long compilation.

    With no label it is not shown.
    """
    layout = None if total else "{desc}: {elapsed}"
    options = {
        "disable": None if label else True,
        "leave": False,
        "delay": _PATIENCE,
        "miniters": 0,
    }
    with tqdm(desc=label, total=total, bar_format=layout, **options) as bar:
        if bar.disable:
            yield bar
            return
        done = threading.Event()

        def tick() -> None:
            while not done.wait(0.25):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield bar
        finally:
            done.set()
            ticker.join()
