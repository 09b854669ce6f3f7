import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

WORKER = [sys.executable, str(Path(__file__).parents[1] / "support/sharded_worker.py")]


@pytest.mark.slowest
def test_two_devices_give_the_one_device_result():
    worker = subprocess.run(WORKER, capture_output=True, text=True, timeout=400)
    assert worker.returncode == 0, worker.stderr


@pytest.mark.slowest
def test_two_processes_give_the_one_device_result():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen([*WORKER, str(port), rank], env=direct, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        for worker in workers:
            _, errors = worker.communicate(timeout=400)
            assert worker.returncode == 0, errors
    finally:
        for worker in workers:
            worker.kill()
