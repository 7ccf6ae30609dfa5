import copy
import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import saloc_torch
from saloc_torch import DroneModel, SalocError, Tracker, make_predictor, read_run
from saloc_torch.simulation.plants import DelayedPlant, NominalPlant, at_rest

HOVER = [0, 0, 0, 0.028 * 9.81]
STILL = at_rest(np.array([0.0, 0.0, 1.0]))
WALL = 1.8e9


def eight(time):
    return np.array([math.sin(0.7 * time), 0.5 * math.sin(1.4 * time), 1])


def chase(tracker, times, sightings, path=eight, plant=None, clock=0.0, origin=0.0):
    """Distances at `times`. Each of `sightings` is when it arrives, and when it was true."""
    plant, errors = plant or NominalPlant(at_rest(path(0) + origin), DroneModel()), []
    sightings = sorted(sightings)
    for now, later in itertools.pairwise(times):
        while sightings and sightings[0][0] <= now + 1e-9:
            taken = sightings.pop(0)[1]
            tracker.observe(clock + taken, path(taken) + origin)
        errors.append(np.linalg.norm(plant.state()[:3] - path(now) - origin))
        command = tracker.command(clock + now, plant.state())
        plant.apply(command) if isinstance(plant, DelayedPlant) else plant.apply(command, later - now)
    return np.array(errors)


def ticks(seconds, rate=50):
    return np.arange(round(seconds * rate) + 1) / rate


def prompt(times):
    return [(time, time) for time in times]


@pytest.fixture(scope="module")
def usual():
    """The error of an even loop with prompt sightings, once it has settled."""
    return chase(Tracker("kalman-ca"), ticks(6), prompt(ticks(6)))[150:].mean()


def test_a_users_loop_gives_what_run_gives(tmp_path):
    rows = np.array([[time, *eight(time)] for time in ticks(3)])
    run = saloc_torch.run(method="adaptive", scenario=rows, noise=0, duration=2, out=tmp_path)
    plant = NominalPlant(at_rest(eight(0) - [0.3, 0, 0]), DroneModel())
    errors = chase(Tracker(), ticks(2), prompt(ticks(2)), plant=plant)
    np.testing.assert_allclose(errors, run.tables["trace"]["tracking_error"], atol=1e-6)


@pytest.mark.parametrize("rate", [15, 200])
def test_any_rate_even_or_not(usual, rate):
    times = np.cumsum(np.append(0, np.random.default_rng(0).uniform(0.3, 1.7, 6 * rate) / rate))
    assert chase(Tracker("kalman-ca"), times, prompt(ticks(7)))[3 * rate :].mean() < 1.3 * usual


def test_the_walls_clock_and_map_coordinates_change_nothing(usual):
    origin = np.array([5e5, 4.6e6, 300])
    errors = chase(Tracker("kalman-ca"), ticks(6), prompt(ticks(6)), clock=WALL, origin=origin)
    assert errors[150:].mean() == pytest.approx(usual, rel=0.01)


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_sightings_may_be_late_uneven_repeated_and_out_of_order(usual, seed):
    random = np.random.default_rng(seed)
    taken = np.cumsum(random.uniform(0.01, 0.06, 200))
    sightings = [(time + random.uniform(0.03, 0.09), time) for time in [*taken, *random.choice(taken, 50)]]
    assert chase(Tracker("kalman-ca"), ticks(6), sightings)[150:].mean() < 1.6 * usual


def test_a_sensor_of_one_hertz_is_interpolated_and_not_taken_for_gaps():
    tracker, line = Tracker("kalman-cv"), lambda time: np.array([0.3 * time, 0, 1])
    assert chase(tracker, ticks(7.9), prompt(range(8)), line)[-1] < 0.15
    assert tracker.status == "tracking"


def test_it_holds_its_place_until_a_first_sighting():
    tracker, windy = Tracker("hold"), NominalPlant(STILL, DroneModel(push=(0.1, 0, 0)))
    chase(tracker, ticks(6), [], plant=windy)
    assert (tracker.status, tracker.forecast, tracker.radius, tracker.weights) == ("waiting", None, None, {})
    assert np.abs(windy.state()[:6] - STILL[:6]).max() < 0.05


def test_when_sightings_stop_it_coasts_then_holds_and_says_so_once():
    tracker, plant, statuses = Tracker("kalman-cv"), NominalPlant(STILL, DroneModel()), {}
    with pytest.warns(RuntimeWarning, match="holds") as caught:
        for time in ticks(9):
            if time <= 2 or time >= 8:
                tracker.observe(time, [0.5 * min(time, 2), 0, 1])
            plant.apply(tracker.command(time, plant.state()))
            statuses[time] = tracker.status, plant.state()
    assert [statuses[time][0] for time in (2.4, 2.8, 3.4, 9)] == [
        "tracking",
        "coasting",
        "holding",
        "tracking",
    ]
    assert 1.3 < statuses[7.9][1][0] < 1.6 and abs(statuses[7.9][1][3]) < 0.01 and len(caught) == 1


def test_it_offers_the_forecast_radius_plan_and_weights():
    tracker = Tracker()
    chase(tracker, ticks(3.02), prompt(ticks(3)))
    truth = [eight(3 + 0.1 * step) for step in range(1, 11)]
    assert np.abs(tracker.forecast - truth)[:3].max() < 0.02
    assert tracker.radius.shape == (10,) and tracker.radius[-1] > tracker.radius[0] > 0
    assert tracker.plan.shape == (11, 9) and np.abs(tracker.plan[1:, :3] - tracker.forecast).max() < 0.2
    assert sum(tracker.weights.values()) == pytest.approx(1, abs=1e-5) and len(tracker.weights) > 1


def test_it_learns_a_heavy_late_drone_and_does_not_charge_it_for_hovering(tmp_path):
    heavy = DelayedPlant(NominalPlant(STILL, DroneModel(mass=0.034)), 0.04, np.array(HOVER))
    with Tracker("hold", learn_model=True, latency=0.04, out=tmp_path) as tracker:
        errors = chase(tracker, ticks(6), prompt(ticks(6)), lambda _: STILL[:3], heavy)
    assert tracker.model.mass == pytest.approx(0.034, rel=0.01) and errors[-1] < 0.01
    assert read_run(tmp_path).tables["trace"]["cost"][-1] < 0.01 * 100 * (0.006 * 9.81) ** 2


def test_a_sighting_in_the_plane_is_at_the_pursuers_height():
    tracker = Tracker("hold")
    tracker.observe(0, torch.tensor([1.0, 2.0]))
    tracker.command(0, at_rest(np.array([0, 0, 450.0])))
    assert tracker.forecast[0] == pytest.approx([1, 2, 450])


@pytest.mark.parametrize("learn_model", [False, True])
def test_a_state_that_is_not_finite_gets_the_safe_command_and_is_counted(learn_model):
    tracker = Tracker("kalman-cv", learn_model=learn_model)
    tracker.observe(0, [1, 0, 1])
    assert tracker.command(0, STILL * math.nan) == pytest.approx(HOVER)
    assert tracker.command(0.02, STILL + math.inf) == pytest.approx(HOVER)
    assert tracker.command(0.04, STILL)[1] > 0.05 and tracker.failures == 2


@pytest.mark.parametrize(
    ("calls", "cause"),
    [
        ([("command", 0, np.zeros(6))], r"shape \(9,\), not \(6,\)"),
        ([("observe", 0, np.zeros(4))], r"\(3,\) or \(2,\)"),
        ([("observe", np.zeros(3), 0)], "finite number of seconds"),
        ([("command", math.nan, STILL)], "finite number of seconds"),
        ([("command", 1, STILL), ("command", 0.9, STILL)], "backwards"),
        ([("command", 1e3 * WALL, STILL)], "milliseconds"),
        ([("command", 200 * tick, STILL) for tick in range(4)], "milliseconds"),
        ([("observe", WALL, np.zeros(3)), ("command", 5, STILL)], "one clock"),
        (
            [
                call
                for t in ticks(0.1)
                for call in (("observe", t, np.zeros(3)), ("command", WALL + t, STILL))
            ],
            "one clock",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The target's sightings")
def test_mistakes_are_named(calls, cause):
    tracker = Tracker("hold")
    with pytest.raises(SalocError, match=cause):
        for name, *arguments in calls:
            getattr(tracker, name)(*arguments)


@pytest.mark.filterwarnings("ignore:The target's sightings")
def test_a_loop_may_pause(tmp_path):
    with Tracker("hold", out=tmp_path) as tracker:
        for time in [*ticks(1), 100, 200, 300, 400, *(500 + ticks(1))]:
            tracker.observe(time, STILL[:3])
            tracker.command(time, STILL)
    times = read_run(tmp_path).tables["trace"]["t"]
    assert times[-1] == 501 and len(times) < 700


@pytest.mark.slow
@pytest.mark.parametrize("rate", [25, 120])
def test_its_folder_has_the_figures_of_a_run_at_any_rate(tmp_path, saloc, rate):
    rows = np.array([[time, *eight(time)] for time in ticks(6)])
    run = saloc_torch.run(method="paper", scenario=rows, noise=0, duration=4, out=tmp_path / "run")
    plant = NominalPlant(at_rest(eight(0) - [0.3, 0, 0]), DroneModel())
    tracker = Tracker("paper", out=tmp_path / "own")
    chase(tracker, ticks(5.04, rate), prompt(ticks(6)), plant=plant, clock=WALL)
    own = tracker.close()
    assert [own.summary[key] for key in ("status", "start_time", "repeatable")] == ["finished", WALL, False]
    for table, column in (("trace", "tracking_error"), ("scores", "prediction_error"), ("scores", "regret")):
        assert own.tables[table][column][:195].mean() == pytest.approx(
            run.tables[table][column][:195].mean(), rel=0.1
        )
    assert own.tables["experts"].keys() == run.tables["experts"].keys()
    assert EventAccumulator(str(own.folder)).Reload().Scalars("regret/total")[-1].value > 0
    assert "cannot be repeated" in saloc("run", "--config", own.folder / "settings.yaml")[2]


@pytest.mark.slow
def test_a_script_that_never_closes_its_tracker_leaves_a_whole_folder(tmp_path):
    script = "import saloc_torch; t = saloc_torch.Tracker('hold', out='run'); t.command(0, [0] * 9)"
    subprocess.run([sys.executable, "-c", script + "; t.command(1, [0] * 9)"], cwd=tmp_path, check=True)
    summary = read_run(tmp_path / "run").summary
    assert (summary["reason"], summary["duration"]) == ("The Tracker was never closed.", 1.02)


def test_without_a_pursuer_it_forecasts_and_scores(tmp_path):
    with Tracker("kalman-ca", out=tmp_path) as tracker:
        assert tracker.predict(0) is None
        for time in ticks(3)[1:]:
            tracker.observe(time, eight(time))
            forecast = tracker.predict(time)
    assert forecast[0] == pytest.approx(eight(3.1), abs=0.01)
    summary = read_run(tmp_path).summary
    assert summary["prediction_error"] < 0.2 and (summary["regret"], summary["status"]) == (None, "finished")


def test_a_predictor_carries_on_from_a_copy(curve):
    mine, path = make_predictor("kalman-ca").double(), curve(60).numpy()
    for position in path[:-1]:
        mine.update(position)
    before, tracker = copy.deepcopy(mine.state_dict()), Tracker(mine)
    tracker.observe(0, path[-1])
    forecast = tracker.predict(0)
    torch.testing.assert_close(mine.state_dict(), before)
    mine.update(path[-1])
    np.testing.assert_allclose(forecast, mine.predict(), atol=1e-12)


@pytest.mark.parametrize("at", [0, 1, 2, 20])
def test_a_slow_sensors_outlier_leaves_no_mark(at):
    clean, spoilt = Tracker(), Tracker()
    for count, time in enumerate(ticks(4, 10)):
        clean.observe(time, eight(time))
        spoilt.observe(time, eight(time) + 500 * (count == at))
        forecasts = clean.predict(time), spoilt.predict(time)
    clean_error, error = (np.abs(forecast[4] - eight(4.5)).max() for forecast in forecasts)
    assert error < clean_error + 0.05
