import multiprocessing

import numpy as np
import pytest
import torch
from hypothesis import settings

from saloc_torch.cli.main import main
from saloc_torch.experiments import workers

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# A spawned worker takes seconds to import torch; these fork from a clean process that has done so once.
# The tests that run a command or a script as a process of its own still spawn theirs.
if "forkserver" in multiprocessing.get_all_start_methods():
    workers.START_METHOD = "forkserver"
    multiprocessing.set_forkserver_preload(
        ["saloc_torch.experiments.compare.jobs", "saloc_torch.experiments.forecast.benchmark"]
    )


@pytest.fixture
def saloc(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def curve():
    """Makes a smooth 3-D path (ticks, 3) at 50 Hz, with noise."""

    def make(ticks, noise=0.002, seed=0, dtype=torch.float64):
        t = 0.02 * np.arange(ticks)
        path = np.stack((np.sin(0.8 * t), 0.7 * np.cos(1.7 * t + seed), 1 + 0.2 * np.sin(1.3 * t)), axis=1)
        return torch.tensor(path + np.random.default_rng(seed).normal(0, noise, path.shape), dtype=dtype)

    return make


@pytest.fixture
def track_file(tmp_path):
    """Writes a straight flight at 0.5 m/s along x, sampled at `times`."""

    def write(times=None, name="line.csv"):
        times = np.arange(0, 4.001, 0.01) if times is None else times
        path = tmp_path / name
        path.write_text("t,x,y,z\n" + "".join(f"{t:.4f},{0.5 * t:.6f},0,1\n" for t in times))
        return path

    return write
