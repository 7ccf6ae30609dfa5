import itertools
import math

import numpy as np
import pytest

import saloc_torch
from saloc_torch import DroneModel, SalocError, Tracker
from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.run import Simulation
from saloc_torch.report.comparison_folder import read_results
from saloc_torch.team.formation import Bearings


@pytest.mark.parametrize(("size", "delay"), [(2, 20), (3, 1), (5, 8), (16, 2)])
def test_any_start_becomes_an_even_ring_with_nobody_passing(size, delay):
    draws = np.random.default_rng(size)
    for start in np.zeros(size), draws.uniform(-math.pi, math.pi, size):
        past, own = [start], [Bearings() for _ in start]
        for tick in range(60 + 12 * delay):
            then, aims = max(0, tick - delay), []
            for k, bearings in enumerate(own):
                bearings.add(0.1 * tick, math.remainder(past[-1][k], math.tau))
                mates = [(0.1 * then, past[then][j], j > k) for j in range(size) if j != k]
                aims.append(bearings.aim(mates, 1.0, np.zeros(1))[0])
            past.append(past[-1] + 0.4 * (np.array(aims) - past[-1]))
        order = np.argsort(start, kind="stable")
        assert np.diff(past[-1][order]) == pytest.approx(math.tau / size, abs=0.05)


def fly(starts, target, seconds, heard=lambda sender, time: True, extra=None, **settings):
    """The positions (ticks, pursuers, 3) of Trackers whose messages take 0.1 s."""
    team = [Tracker("kalman-cv", name=k, team={"separation": 0.6}, **settings) for k in range(len(starts))]
    states, drone, messages, path = [np.array([*at, *[0.0] * 6]) for at in starts], DroneModel(), [], []
    for tick in range(round(seconds / 0.02)):
        time = 0.02 * tick
        for k, tracker in enumerate(team):
            tracker.observe(time, target(time))
            if extra:
                extra(tracker, time, states)
            states[k] = drone.step(states[k], tracker.command(time, states[k]), 0.02)
        if tick % 5 == 0:
            for tracker, message in itertools.product(team, messages):
                tracker.receive(message)
            messages = [each.share() for each in team if heard(each.name, time)]
        path.append([state[:3] for state in states])
    return np.array(path)


def nearest(path):
    return min(np.linalg.norm(a - b, axis=1).min() for a, b in itertools.combinations(path.swapaxes(0, 1), 2))


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "radius"), [(0, 0.45), (1.5, 1.5)])
def test_three_in_a_line_behind_a_cyclist_keep_apart_and_spread(distance, radius):
    starts = [(-1.5, 0, 1), (-2.2, 0, 1), (-2.9, 0, 1)]
    path = fly(starts, lambda time: [2 * time, 0, 1], 5, follow={"distance": distance})
    assert nearest(path) > 0.57
    assert path[-1].mean(0) == pytest.approx([10, 0, 1], abs=0.35)
    sides = (path[-1] - path[-1].mean(0)) @ [1, 1j, 0]
    assert abs(sides) == pytest.approx(radius, abs=0.1)
    assert np.diff(np.sort(np.angle(sides))) == pytest.approx(math.tau / 3, abs=0.25)


@pytest.mark.slow
def test_two_that_start_in_one_place_part():
    assert nearest(fly([(0, 0, 1)] * 2, lambda time: [0, 0, 1], 3)[-25:]) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("observed", [False, True])
def test_one_that_falls_silent_in_the_way_is_flown_round(observed):
    """It stops where it is; or if it is observed, it drifts into the way from a place beside it."""

    def place(time):
        return np.array([1.5, max(0, 1.5 - max(0, time - 0.3)) * observed, 1])

    own, mate = (Tracker("kalman-cv", name=name, team={"separation": 0.6}) for name in "ab")
    mate.command(0.0, [*place(0), *[0] * 6])
    own.receive(mate.share())
    state, drone, gaps = np.eye(9)[2], DroneModel(), []
    for time in 0.02 * np.arange(250):
        own.observe(time, [min(0.8 * time, 3), 0, 1])
        if observed:
            own.observe(time, place(time), body="b")
        state = drone.step(state, own.command(time, state), 0.02)
        gaps.append(np.linalg.norm(state[:3] - place(time)))
    assert 0.58 < min(gaps) < 1.1
    assert state[:3] == pytest.approx([3, 0, 1], abs=0.2)


def test_an_older_plan_does_not_replace_a_newer():
    mate, messages = Tracker("hold", name="b", team={}), []
    for time, x in (0.0, 0.3), (0.1, 30):
        mate.command(time, x * np.eye(9)[0])
        messages.append(mate.share())
    commands = []
    for order in messages[:1], messages[1:], messages[::-1]:
        own = Tracker("hold", name="a", team={})
        for message in order:
            own.receive(message)
        commands.append(own.command(0.2, np.zeros(9)))
    assert commands[0][1] < -0.01  # away from a teammate that is too near
    np.testing.assert_array_equal(commands[2], commands[1])


def summary_of(**settings):
    return Simulation(saloc_torch.RunSettings(**settings)).run(draw=False).summary


def test_a_run_records_each_pursuer(tmp_path):
    team = {"size": 3, "delay": 0.1, "dropout": 0.1}
    settings = saloc_torch.RunSettings(method="kalman-cv", scenario="adversarial", duration=1, team=team)
    run = Simulation(settings.changed(out=tmp_path)).run(draw=False)
    table, summary = run.tables["team"], run.summary
    places = np.array([[table[f"pursuer_{axis}/{k}"] for axis in "xyz"] for k in (1, 2, 3)]).transpose(
        2, 0, 1
    )
    assert 0.6 < nearest(places) == pytest.approx(summary["nearest_teammate"])
    assert summary["regret_by_pursuer"] == pytest.approx({k: table[f"regret/{k}"][-1] for k in "123"})
    assert summary["regret"] == summary["regret_by_pursuer"]["1"] != summary["regret_by_pursuer"]["2"]
    assert summary["team_regret"] == pytest.approx(np.mean([table[f"regret/{k}"][-1] for k in "123"]))
    assert 5e3 < summary["bytes_per_second"] < 15e3
    assert Tracker(run.predictor).predictor.predict().shape == (10, 3)
    for bad, cause in (({"team.size": 17}, "size"), ({"method": saloc_torch.Policy(abs)}, "shares no plan")):
        with pytest.raises(SalocError, match=cause):
            saloc_torch.run(settings, **bad)


@pytest.mark.slow
def test_a_comparison_gives_each_team_what_it_would_have_alone(tmp_path):
    common = {"duration": 1.5, "team": {"size": 2, "dropout": 0.3}}
    study = CompareSettings(
        methods=["rff", "optimal"],
        scenarios=["adversarial"],
        seeds=2,
        sweep={"team.size": [1, 2]},
        out=tmp_path / "all",
        jobs=1,
        **common,
    )
    Comparison(study).run()
    rows = {(row["method_name"], row["team.size"], row["seed"]): row for row in read_results(study.out)}
    assert {row["status"] for row in rows.values()} == {"finished"}
    one = {"method": "rff", "scenario": "adversarial", "seed": 1}
    pair = summary_of(**one, **common, out=tmp_path / "pair")
    lone = summary_of(**one, duration=1.5, out=tmp_path / "lone")
    assert rows["rff", 2, 1]["team_regret"] == pytest.approx(pair["team_regret"], rel=1e-3)
    assert rows["rff", 1, 1]["team_regret"] == pytest.approx(lone["regret"], rel=1e-3)
