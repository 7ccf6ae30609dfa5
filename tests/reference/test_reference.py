"""Clean runs, Trackers and rollouts whose answers must not change, through the public API alone.

answers.npz holds what release 775486e gave. To add a case, run this file with that release installed.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import saloc_torch

ANSWERS = Path(__file__).with_name("answers.npz")
COLUMNS = ("pursuer_x", "pursuer_y", "pursuer_z", "target_x", "command_thrust", "forecast_y")
PILLAR = [{"at": [0.6, 0.5], "radius": 0.2}]


def path(time):
    return np.stack([np.sin(time), 0.5 * np.sin(1.7 * time), 1 + 0.1 * np.cos(time)], axis=-1)


def run(method, scenario, duration=1.5, **flags):
    with tempfile.TemporaryDirectory() as folder:
        flags = {"dtype": "float64", "duration": duration, "out": Path(folder, "run")} | flags
        done = saloc_torch.run(method=method, scenario=scenario, **flags)
    trace = done.tables["trace"]
    columns = [np.asarray(trace[name], dtype=float)[::10] for name in COLUMNS]
    return np.concatenate([*columns, [done.summary["regret"], done.summary["prediction_error"]]])


def tracker(method, rate=50, delay=0.0, duration=2.0, **settings):
    follower = saloc_torch.Tracker(method, dtype="float64", **settings)
    model, taken, rows = follower.model, 0, []
    state = np.zeros(len(model.states))
    state[2] = "z" in model.states
    noise = np.random.default_rng(0)
    for time in np.arange(0, duration, 0.02):
        while taken / rate + delay <= time + 1e-9:
            follower.observe(taken / rate, path(taken / rate) + noise.normal(0, 0.002, 3))
            taken += 1
        command = follower.command(time, state)
        state = model.step(state, command, 0.02)
        rows.append(
            [*state[:3], *command, *(np.zeros(3) if follower.forecast is None else follower.forecast[-1])]
        )
    return np.array(rows)[9::10]


def rollout(method, **options):
    times = 0.02 * np.arange(12) + np.array([[0.0], [2.0]])
    truth = torch.tensor(np.concatenate((path(times), (path(times + 1e-6) - path(times)) / 1e-6), axis=-1))
    state = torch.nn.functional.pad(truth[:, 0, :3] + 0.1, (0, 6))
    predictor, mpc = saloc_torch.make_predictor(method).double(), saloc_torch.DifferentiableMPC().double()
    pursuit = saloc_torch.Rollout(predictor, mpc, state, **options).follow(truth[..., :3], truth)
    return torch.cat([part[:, -1].flatten() for part in pursuit]).detach().numpy()


def forecasts(method, ticks=80):
    predictor = saloc_torch.make_predictor(method, seed=3).double()
    for position in path(0.02 * np.arange(ticks)[:, None] + np.array([0.0, 2.0])):
        predictor.update(position)
    return predictor.predict().numpy()


CASES = {
    "run paper star": partial(run, "paper", "star", duration=3, seed=1),
    "run paper adversarial": partial(run, "paper", "adversarial", duration=3, seed=2, noise=0.01),
    "run plot lemniscate": partial(run, "plot", "lemniscate"),
    "run optimal sinusoid": partial(run, "optimal", "sinusoid"),
    "run imm dropout": partial(run, "imm", "star", dropout=0.3, seed=4),
    "run imm slow late sensor": partial(run, "imm", "star", sensor_rate=10, sensor_delay=0.06),
    "run wind latency": partial(run, "kalman-ca", "star", wind=(1, 0, 0), mass_error=0.1, latency=0.06),
    "run learned model": partial(run, "kalman-cv", "star", mass_error=0.1, latency=0.04, learn_model=True),
    "run torch solver": partial(run, "hold", "star", duration=0.2, solver="torch"),
    "tracker paper": partial(tracker, "paper", seed=5),
    "tracker paper 30 Hz late": partial(tracker, "paper", rate=30, delay=0.06),
    "tracker imm 100 Hz": partial(tracker, "imm", rate=100),
    "tracker imm 240 Hz": partial(tracker, "imm", rate=240),
    "tracker kalman 5 Hz": partial(tracker, "kalman-cv", rate=5),
    "tracker latency": partial(tracker, "kalman-ca", latency=0.06),
    "tracker unicycle": partial(tracker, "kalman-cv", vehicle="unicycle"),
    "tracker follow": partial(tracker, "kalman-cv", follow={"distance": 0.5}),
    "tracker obstacle": partial(tracker, "kalman-cv", obstacles=PILLAR),
    "rollout paper": partial(rollout, "paper"),
    "rollout latency": partial(rollout, "imm", latency=[0.0, 0.04], motor_lag=[0.05, 0.0]),
    **{
        f"forecasts {name}": partial(forecasts, name)
        for name in (
            "paper",
            "rff",
            "kalman-cv",
            "kalman-ca",
            "imm",
            "scaled-imm",
            "mlp",
            "gru",
            "plot",
            "rff-mpc",
            "modl",
        )
    },
}


@pytest.mark.parametrize("name", CASES)
def test_gives_the_answers_of_the_release(name):
    with np.load(ANSWERS) as answers:
        np.testing.assert_allclose(CASES[name](), answers[name], rtol=1e-5, atol=1e-6)


if __name__ == "__main__":
    np.savez_compressed(ANSWERS, **{name: case() for name, case in CASES.items()})
