"""Two devices, and two processes on this machine, give what one device gives."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.conftest import ROOT

from . import on_devices
from .examples import close

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def alone():
    return on_devices.run()


def launch(*argument_lists):
    command = [sys.executable, "-m", on_devices.__name__]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen(command + each, cwd=ROOT, env=environment, stdout=subprocess.PIPE)
        for each in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def test_two_devices(alone):
    [shared] = launch([])
    assert shared.pop("sharded")
    for name, found in shared.items():
        close(found, alone[name], 1e-6 if name in ("fit", "covariance") else 1e-10)


def test_two_processes_each_with_its_own_subjects(alone):
    """Each process chooses its own mesh, so they agree to the tolerance and not to the bit."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first, second = launch([address, "0"], [address, "1"])
    for name in "value", "gradient", "fit", "covariance":
        assert first[name] == second[name]
        close(first[name], alone[name], 1e-6 * on_devices.SUBJECTS * on_devices.ROWS)
    for name in "probs", "jumps":
        close(np.concatenate([first[name], second[name]]), alone[name], 2e-6)
