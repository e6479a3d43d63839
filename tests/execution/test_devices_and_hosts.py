import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk

LONG = {"n": 200, "replications": 600_001}


@pytest.fixture
def start():
    started = []

    def launch(**options):
        command = [sys.executable, Path(__file__).parents[1] / "study_script.py", json.dumps(options, default=str)]
        started.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


def wait_for_piece(folder, process, count=1):
    while len(list(folder.glob("n*.npz"))) < count:
        assert process.poll() is None
        time.sleep(0.01)


def assert_same(first, second):
    first, second = risk.Study.load(first), risk.Study.load(second)
    assert_array_equal(first.values["var"], second.values["var"])  # an order statistic is a draw itself
    assert_allclose([first.values["es"], first.stderrs["es"]], [second.values["es"], second.stderrs["es"]], 1e-10)


@pytest.mark.simulation
def test_one_two_and_three_devices_agree(start, tmp_path):
    assert start(devices=3, counts=[1, 2, 3], replications=50_003, out=tmp_path / "d").wait() == 0
    for count in (2, 3):
        assert_same(tmp_path / "d1", tmp_path / f"d{count}")
        assert_allclose(np.load(tmp_path / "d1.npy"), np.load(tmp_path / f"d{count}.npy"), 1e-12)


@pytest.mark.simulation
def test_interrupted_runs_resume_on_other_devices(start, tmp_path):
    folder = tmp_path / "checkpoint"
    assert start(**LONG, out=tmp_path / "whole").wait() == 0
    for pieces, interruption in enumerate((signal.SIGKILL, signal.SIGINT), 1):
        process = start(**LONG, checkpoint=folder, out=tmp_path / "resumed")
        wait_for_piece(folder, process, pieces)
        process.send_signal(interruption)
        assert process.wait(30) != 0
    together = [start(**LONG, checkpoint=folder, devices=count, out=tmp_path / f"resumed{count}") for count in (2, 3)]
    for count, process in zip((2, 3), together, strict=True):
        assert process.wait() == 0
        assert_same(tmp_path / "whole", tmp_path / f"resumed{count}")


@pytest.mark.simulation
def test_two_hosts_survive_the_death_of_either(start, tmp_path):
    def pair():
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        return [start(**LONG, checkpoint=folder, port=port, process=i, out=tmp_path / f"host{i}") for i in (0, 1)]

    folder = tmp_path / "checkpoint"
    for victim in (0, 1):
        hosts = pair()
        wait_for_piece(folder, hosts[0], len(list(folder.glob("n*.npz"))) + 1)
        hosts[victim].kill()
        assert hosts[1 - victim].wait(90) != 0
    assert [host.wait(300) for host in pair()] == [0, 0]
    assert start(**LONG, out=tmp_path / "whole").wait() == 0
    for i in (0, 1):
        assert_same(tmp_path / "whole", tmp_path / f"host{i}")
