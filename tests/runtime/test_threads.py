import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxbeta as jb
from jaxbeta.runtime import devices, threads


def with_cores(monkeypatch, cores):
    for module in (devices, threads):
        monkeypatch.setattr(module, "usable_cores", lambda: cores)


@pytest.fixture
def ctrl_c():
    """Ctrl-C raises, though a job in the background starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    # The system resumes an interrupted wait, as it does once polars has been imported.
    signal.siginterrupt(signal.SIGINT, False)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize(
    ("function", "shape", "most_rows"),
    [(jb.fit_batch, (2, 1000, 50), 500), (jb.posterior_batch, (12, 20_000), 1)],
)
def test_ctrl_c_waits_for_no_chunk_and_drops_the_rest(
    monkeypatch, cores, function, shape, most_rows
):
    begun, ended, running, release = [], [], set(), threading.Event()
    all_busy = threading.Barrier(
        cores, lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    )

    def chunk(function, settings, sharding, shared, rows, *rest):
        running.add(threading.current_thread())
        begun.append(len(rows.weights))
        if not release.is_set():
            all_busy.wait(60)
            ended.append(release.wait(60))
            release.set()  # After a missed signal, the other chunks do not wait as well.

    with_cores(monkeypatch, cores)
    monkeypatch.setattr(devices, "_on_devices", chunk)
    with pytest.raises(KeyboardInterrupt):
        function(np.full(shape, 0.5))
    assert not ended
    release.set()
    for worker in list(running):
        worker.join()
    assert len(begun) == cores and max(begun) <= most_rows


@pytest.mark.parametrize("cores", [1, 2, 5])
def test_chunks_have_one_shape_and_join_in_order(monkeypatch, cores):
    with_cores(monkeypatch, cores)
    rows, shapes = np.arange(2 * 37 * 3.0).reshape(2, 37, 3), set()

    def doubled(platform, shared, rows):
        shapes.add(rows.shape)
        return shared * rows

    found = devices.where_the_rows_are(devices.Job(doubled, (), 2.0, 0.05), (rows,), (2, 37))
    assert_array_equal(found, 2 * rows)
    assert isinstance(found, jax.Array) and len(shapes) == 1 and shapes.pop()[0] <= 10


@pytest.mark.parametrize("label", ["Doubling", None])
def test_a_bar_counts_each_row_once(monkeypatch, capsys, label):
    def doubled(function, settings, sharding, shared, rows):
        time.sleep(0.15)  # the bar is not redrawn sooner
        return 2 * rows

    with_cores(monkeypatch, 1)
    monkeypatch.setattr("jaxbeta.runtime.progress._PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(devices, "_on_devices", doubled)
    devices.where_the_rows_are(devices.Job(None, (), None, 0.1, label), (np.ones(7),), (7,))
    counts = set(re.findall(r"Doubling: .*? (\d+)/7", capsys.readouterr().err))
    assert counts == ({"0", "4", "7"} if label else set())


def test_workers_have_the_callers_settings():
    def settings(_):
        chosen = jax.default_device, jax.enable_x64, jax.numpy_rank_promotion, jax.debug_nans
        return [repr(setting.value) for setting in chosen] + [np.geterr()["divide"]]

    with (
        jax.default_device(jax.local_devices()[0]),
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        np.errstate(divide="raise"),
    ):
        assert threads.on_threads(settings, range(3)) == [settings(0)] * 3


def test_work_goes_on_while_python_shuts_down(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    used = threads.on_threads(lambda _: threading.get_ident(), range(3))
    assert used == [threading.get_ident()] * 3


def test_threads_are_kept_for_the_next_call(monkeypatch):
    with_cores(monkeypatch, 1)
    first, second = (threads.on_threads(lambda _: threading.current_thread(), [0]) for _ in "12")
    assert first == second != [threading.current_thread()]


def test_a_burst_of_callers_leaves_few_threads_behind(monkeypatch):
    with_cores(monkeypatch, 1)
    together, used = threading.Barrier(12), []

    def task(_):
        together.wait(60)
        used.append(threading.current_thread())

    with ThreadPoolExecutor(12) as callers:
        list(callers.map(lambda _: threads.on_threads(task, [0]), range(12)))
    assert len(set(used)) == 12 and sum(thread.is_alive() for thread in used) < 6


def test_work_on_every_thread_can_share_out_more(monkeypatch):
    with_cores(monkeypatch, 2)
    rows = threads.on_threads(lambda i: threads.on_threads(lambda j: i * j, range(3)), range(4))
    assert_array_equal(rows, np.outer(range(4), range(3)))


def test_work_goes_on_after_an_error():
    with pytest.raises(ZeroDivisionError):
        threads.on_threads(lambda divisor: 1 / divisor, [1, 0, 2])
    assert threads.on_threads(lambda divisor: 1 / divisor, [1, 2]) == [1, 0.5]
