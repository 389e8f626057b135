import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run_together(*commands):
    # A proxy has no business between two processes on loopback.
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    script = [sys.executable, str(Path(__file__).with_name("sharded.py"))]
    processes = [
        subprocess.Popen([*script, *command], env=environment, stdout=subprocess.PIPE, text=True)
        for command in commands
    ]
    try:
        return [
            process.communicate(timeout=300)[0].strip().endswith("equal") for process in processes
        ]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_a_batch_split_over_devices_equals_the_whole():
    assert run_together([]) == [True]


@pytest.mark.exhaustive
def test_a_batch_split_over_two_processes_equals_the_whole():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert run_together([port, "0"], [port, "1"]) == [True, True]
