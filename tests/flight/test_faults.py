"""Each fault, judged on the emulator's true state."""

import itertools
import math
import signal
import time

import numpy as np
import pytest
import torch

from saloc_torch import read_run
from saloc_torch.flight.client import FlightController
from saloc_torch.flight.guardian.signals import ECHO
from saloc_torch.flight.link.telemetry import Status
from saloc_torch.predictors.base import Predictor
from saloc_torch.report.flight_page import flight_figure
from saloc_torch.report.recorder import Recorder
from saloc_torch.simulation.scenarios import Lissajous

ONSET = 0.8  # seconds into the tracking, when the drone moves at about 0.6 m/s
BLIND_LANDING = 0.9  # m/s


def awkward(world, **settings):
    return world.add_drone(**{"mass_error": 0.15, "latency": 0.04, **settings})


def assert_came_down_nearby(drone, outcome, speed=0.4):
    drone.assert_landed(speed)
    assert math.dist(drone.at(outcome.started + ONSET, "x y"), drone.rows[-1][1:3]) < 1.2
    assert drone["z"].max() < 1.15
    assert len(outcome.trace["t"]) >= 30


def raising(error):
    def function(*_):
        raise error

    return function


@pytest.mark.parametrize(
    ("fault", "reason", "speed"),
    [
        ("silence", "state is stale", BLIND_LANDING),
        ("battery", "battery is low", 0.4),
    ],
)
def test_a_fault_of_the_drone_lands_it(world, fault, reason, speed):
    drone = awkward(world)
    world.after("Tracking.", ONSET, lambda: drone.body.suffer(fault))
    outcome = world.fly(drone, duration=10)
    assert outcome.summary["status"] == "aborted" and reason in outcome.summary["reason"]
    assert_came_down_nearby(drone, outcome, speed)


@pytest.mark.parametrize(
    ("fault", "reason", "lighter", "bias"),
    [
        ("freeze", "state is stale", 0.05, 0),
        ("jump", "estimate jumped", -0.05, 0),
        ("jump", "jumped", 0, -0.01),
    ],
    ids=["lighter than was learned", "heavier", "the accelerometer shifts"],
)
def test_a_blind_landing_keeps_its_thrust_until_it_is_on_the_floor(world, fault, reason, lighter, bias):
    drone = awkward(world)

    def blind():
        drone.body.suffer(fault)
        drone.body.airframe.mass *= 1 - lighter
        drone.body.accelerometer.bias += bias  # it then feels itself descend faster than it does

    world.after("Tracking.", 0.1, blind)
    outcome = world.fly(drone, method="hold", scenario=np.array([[time, 0, 0, 1.5] for time in range(4)]))
    assert outcome.summary["status"] == "aborted" and reason in outcome.summary["reason"]
    aloft = (drone["z"] > 0.02) & (drone["t"] > outcome.started)
    assert drone["thrust"][aloft].min() > 0.7 * 9.81 * drone.body.airframe.mass
    assert drone["z"].max() < 1.6 and np.abs(drone["x y"]).max() < 0.5
    drone.assert_landed(BLIND_LANDING)


def test_a_blinded_lighthouse_deck_is_noticed_within_half_a_second(world):
    """The deck's status is judged over windows of 0.2 s, so the worst moment is just after one begins."""
    drone, blinded = world.add_drone(True, mass_error=0.15, latency=0.04), []

    def blind():
        if not blinded and "Tracking." in world.times and drone.body.milliseconds % 200 == 4:
            blinded.append(world.now())
            drone.body.suffer("diverge")

    world.on_step.append(blind)
    outcome = world.fly(drone, duration=10)
    reason = "The pursuer's Lighthouse deck sees no base station."
    assert outcome.ending == ("aborted", reason)
    assert 0.4 < outcome.times[f"{reason} Holding."] - blinded[0] < 0.5
    path = flight_figure(read_run(world.folder)).axes[0].lines[0].get_xydata()
    assert outcome.tables["flight"]["pursuer_x"][-1] > drone["x"].max() + 0.5  # where the estimate drifted
    assert np.nanmax(path[:, 0]) == pytest.approx(drone.at(outcome.times[reason])[0], abs=0.15)
    drone.assert_landed(BLIND_LANDING)


def test_a_flow_deck_is_believed_at_three_metres_until_it_is_blinded(world):
    drone = awkward(world, deck="flow")
    world.after("Tracking.", 0.5, lambda: drone.body.suffer("diverge"))
    hover = np.array([[time, 0, 0, 3] for time in range(9)])
    outcome = world.fly(drone, method="hold", scenario=hover, duration=8, safety={"fence_high": (2, 2, 3.5)})
    flight = outcome.tables["flight"]
    assert flight["pursuer_variance"][flight["t"] < outcome.started - outcome.times["Arming."]].max() > 0.01
    assert outcome.ending == ("aborted", "The pursuer's position estimate is diverging.")
    drone.assert_landed(BLIND_LANDING)


def test_a_landing_steps_out_of_a_ground_robots_way(world):
    drone = awkward(world, start=(-1.5, -0.7))

    class Robot:
        def position(self, time):
            angle = 0.5 * max(time - world.times.get("Tracking.", math.inf), 0)
            return np.array([-0.6 + math.sin(angle), 0.7 - math.cos(angle), 0.05])

        def read(self):
            return [(world.now(), self.position(world.now()))]

    world.after("Tracking.", 1.5, lambda: world.signal(signal.SIGINT))
    began = world.fly(drone, robot := Robot(), duration=10).times["Landing."]
    times = drone["t"][(drone["t"] > began) & (drone["z"] > 0)]
    assert times[-1] - began < 4 and math.dist(*drone.at(times[[0, -1]], "x y")) < 1
    assert min(math.dist(drone.at(time), robot.position(time)) for time in times) > 0.35
    drone.assert_landed()


def test_a_landing_ends_although_the_estimate_never_shows_it(world, monkeypatch):
    drone = awkward(world)
    estimate, shaking = drone.body.estimate, itertools.cycle([-0.5] * 7 + [0.5] * 7)

    def never_lower():
        x, y, z, vx, vy, vz, *attitude = estimate()
        return [x, y, max(z, 0.2), vx, vy, vz if z > 0.2 else next(shaking), *attitude]

    world.after("Landing.", 0, lambda: monkeypatch.setattr(drone.body, "estimate", never_lower))
    outcome = world.fly(drone, duration=0.1)
    assert outcome.ending == ("aborted", "The pursuer's estimate does not show it landing.")
    drone.assert_landed(BLIND_LANDING)


def test_a_short_silence_is_held_through(world):
    drone = awkward(world, faults=["silence@3.6+0.7"])
    outcome = world.fly(drone, duration=5)
    assert outcome.ending == ("finished", "")
    assert outcome.times["The pursuer's state is stale. Holding."] < drone.body.lift_off + 4.2
    assert np.linalg.norm(outcome.misses(drone)[-1]) < 0.1
    drone.assert_landed()


def test_commands_lost_for_almost_two_seconds_end_in_a_gentle_landing(world):
    drone = awkward(world, protocol=7, faults=["deafness@3.6+1.9"])
    assert world.fly(drone, duration=10).ending == ("aborted", "The pursuer does not hear our commands.")
    drone.assert_landed()


def test_silence_at_lift_off_does_not_launch_the_drone(world):
    drone = awkward(world, faults=["silence@0"])
    assert world.fly(drone).ending == ("aborted", "The pursuer's state is stale.")
    assert drone["z"].max() < 0.1
    assert drone.rows[-1].thrust < 1e-3


def test_a_tumble_cuts_the_motors_before_the_firmware_would(world):
    drone = awkward(world, faults=["tumble@3.6"], latency=0.02)
    outcome = world.fly(drone, duration=10)
    assert outcome.summary["status"] == "motors-cut" and "tumbled" in outcome.summary["reason"]
    statuses = drone["status"]
    assert (statuses & Status.LOCKED).any() and not (statuses & Status.CRASHED).any()
    assert drone["thrust"][drone["t"] > drone.body.lift_off + 3.9].max() < 0.01


def test_blown_out_of_the_fence_it_comes_back_and_lands(world):
    drone = awkward(world, faults=["gust@3.6+0.5"])
    outcome = world.fly(drone, duration=10, safety={"fence_high": (1.3, 2, 2), "max_speed": 3})
    assert outcome.ending == ("aborted", "The pursuer left the fence.")
    assert drone["x"].max() > 1.3 > drone.rows[-1].x
    drone.assert_landed(0.5)


def test_blown_too_fast_it_lands(world):
    drone = awkward(world, faults=["gust@3.6+0.5"])
    outcome = world.fly(drone, duration=10, safety={"max_speed": 0.7, "fence_high": (5, 2, 2)})
    assert outcome.ending == ("aborted", "The pursuer flew too fast.")
    drone.assert_landed(0.5)


def test_a_gust_just_above_the_floor_is_waited_out(world):
    drone = awkward(world)

    def blow_when_low():
        if "Landing." in world.times and drone.body.airframe.position[2] < 0.06:
            world.on_step.remove(blow_when_low)
            drone.body.suffer("gust", 0.3)

    world.on_step.append(blow_when_low)
    assert world.fly(drone, duration=0.1).ending == ("finished", "")
    assert drone.speeds()[drone["z"] < 0.2].max() > 1
    drone.assert_landed()


def test_a_drone_too_heavy_to_lift_is_shut_down(world):
    drone = awkward(world, mass_error=1.0, arming="manual")
    assert world.fly(drone).ending == ("aborted", "The pursuer did not lift off at full thrust.")
    assert drone.rows[-1].thrust < 1e-3 and not drone.rows[-1].status & (Status.ARMED | Status.LOCKED)


def test_a_drone_that_will_not_arm_is_given_no_thrust(world, monkeypatch):
    drone, setpoints = awkward(world, arming="manual"), []
    monkeypatch.setattr(drone.body.supervisor, "request_arming", lambda armed: False)
    monkeypatch.setattr(drone.body.commander, "receive", setpoints.append)
    assert world.fly(drone).ending == ("aborted", "The pursuer did not arm.")
    assert max(setpoint.thrust for setpoint in setpoints) == 0


@pytest.mark.parametrize(
    ("owner", "method", "replacement", "reason"),
    [
        (Predictor, "predict", lambda _: torch.full((10, 3), math.nan), "The forecast is not finite."),
        (Predictor, "predict", raising(SystemExit("bye")), "The predictor raised SystemExit: bye."),
        (Lissajous, "path", raising(KeyError("oops")), "The scenario raised KeyError: 'oops'."),
        (FlightController, "_solve", raising(RuntimeError("bug")), "RuntimeError: bug."),
        (Recorder, "record", raising(OSError("disk full")), "OSError: disk full."),
    ],
    ids=["nan", "exit", "scenario error", "solver error", "recorder error"],
)
def test_failing_code_lands_the_drone(world, monkeypatch, owner, method, replacement, reason):
    if owner is Recorder:  # the loop holds the bound method already
        record, broken = Recorder.record, []
        monkeypatch.setattr(Recorder, "record", lambda *row: (replacement if broken else record)(*row))
        world.after("Tracking.", ONSET, lambda: broken.append(True))
    else:
        world.after("Tracking.", ONSET, lambda: monkeypatch.setattr(owner, method, replacement))
    drone = awkward(world)
    outcome = world.fly(drone, duration=10)
    assert outcome.ending == ("aborted", reason)
    assert outcome.times["Landing."] < outcome.started + ONSET + 1.2
    assert_came_down_nearby(drone, outcome)


def test_repeated_solver_failure_lands_the_drone(world, monkeypatch):
    def failing(self, states, *rest):
        return solve(self, states * math.nan, *rest)

    solve = FlightController._solve_ahead
    world.after("Tracking.", ONSET, lambda: monkeypatch.setattr(FlightController, "_solve_ahead", failing))
    drone = awkward(world)
    outcome = world.fly(drone, duration=10)
    assert outcome.ending == ("aborted", "The pursuer's solver is failing.")
    assert outcome.summary["solver_failures"] > 10
    assert_came_down_nearby(drone, outcome)


def test_a_computer_that_cannot_keep_up_lands_the_drone(world, monkeypatch):
    solve = FlightController._solve
    monkeypatch.setattr(
        FlightController, "_solve", lambda *arguments: (world.sleep(0.1), solve(*arguments))[1]
    )
    drone = awkward(world)
    outcome = world.fly(drone, duration=10)
    assert outcome.ending == ("aborted", "The loop cannot keep up with the clock.")
    drone.assert_landed()


@pytest.mark.parametrize("wild", [(1e30, -1e30, -1e30), (-50.0, 0.0, 50.0)])
def test_no_forecast_takes_the_drone_past_the_limits(world, monkeypatch, wild):
    predict = lambda _: torch.tensor(wild).expand(10, 3)  # noqa: E731
    world.after("Tracking.", ONSET, lambda: monkeypatch.setattr(Predictor, "predict", predict))
    world.after(
        "Tracking.", ONSET, lambda: monkeypatch.setattr(Predictor, "position", lambda _: torch.tensor(wild))
    )
    drone = awkward(world)
    outcome = world.fly(drone, duration=4)
    tracking = (drone["t"] > outcome.started) & (drone["t"] < outcome.times["Landing."])
    assert outcome.summary["duration"] == 4
    assert 1.6 < np.abs(drone["x y"]).max() < 2
    assert 0.1 < drone["z"][tracking].min() < drone["z"].max() < 2
    assert drone.speeds().max() < 1.05 * 1.5
    assert np.abs(drone["roll pitch"]).max() < math.radians(18)
    drone.assert_landed()


def test_ctrl_c_lands_the_drone(world):
    handler = signal.getsignal(signal.SIGINT)
    world.after("Tracking.", ONSET, lambda: world.signal(signal.SIGINT))
    drone = awkward(world, protocol=7)
    outcome = world.fly(drone, duration=10)
    assert outcome.interrupted and outcome.ending == ("interrupted", "Stopped by Ctrl-C.")
    assert signal.getsignal(signal.SIGINT) is handler
    assert_came_down_nearby(drone, outcome)


@pytest.mark.parametrize("protocol", [7, 12])
def test_a_second_ctrl_c_cuts_the_motors(world, protocol):
    world.after("Tracking.", ONSET, lambda: world.signal(signal.SIGINT))
    world.after("Tracking.", ONSET + 0.3, lambda: (time.sleep(2 * ECHO), world.signal(signal.SIGINT)))
    drone = awkward(world, protocol=protocol)
    outcome = world.fly(drone, duration=10)
    assert outcome.ending == ("motors-cut", "Stopped by Ctrl-C. A second Ctrl-C cut the motors.")
    height, thrust = drone.at(outcome.started + ONSET + 0.5, "z thrust")
    assert height > 0.5 and thrust < 0.01
    assert drone.rows[-1].status & Status.LOCKED


class Marker:
    """A source that stands still until `motion`, a function of the time since tracking began, is set."""

    def __init__(self, world, motion):
        self.world, self.motion, self.start = world, motion, math.inf
        world.after("Tracking.", ONSET, lambda: setattr(self, "start", world.now()))

    def position(self, time):
        return self.motion(time - self.start) if time > self.start else (0.7, 0, 0.4)

    def read(self):
        position = self.position(self.world.now())
        return [] if position is None else [(self.world.now(), position)]


@pytest.mark.parametrize(
    ("motion", "reason"),
    [
        (lambda time: None if time < 1 else (math.nan, 0, 0), "The target is lost."),
        (raising(OSError("unplugged")), "The position source raised OSError: unplugged."),
    ],
    ids=["silent and then nan", "error"],
)
def test_a_lost_target_lands_the_drone_beside_where_it_was(world, motion, reason):
    drone = awkward(world)
    outcome = world.fly(drone, Marker(world, motion), duration=10)
    assert outcome.ending == ("aborted", reason)
    assert np.linalg.norm(drone["x y z"] - (0.7, 0, 0.4), axis=1).min() > 0.3
    drone.assert_landed()


def test_a_climbing_target_pushes_the_pursuer_up_whatever_the_forecast(world, monkeypatch):
    world.after(
        "Tracking.", ONSET, lambda: monkeypatch.setattr(Predictor, "predict", lambda _: torch.zeros(10, 3))
    )
    drone, marker = awkward(world), Marker(world, lambda time: (0.7, 0, 0.4 + min(0.4 * time, 1.3)))
    outcome = world.fly(drone, marker, duration=10)
    assert outcome.ending == ("aborted", "The target leaves no room within the fence.")
    above = drone["z"] - [marker.position(time)[2] for time in drone["t"]]
    assert above[(drone["t"] > outcome.started) & (drone["z"] < 1.65)][:100].min() > 0.25
    assert (
        np.linalg.norm(drone["x y z"] - [marker.position(time) for time in drone["t"]], axis=1).min() > 0.25
    )
    drone.assert_landed()


def test_a_target_that_darts_too_close_ends_the_flight(world):
    drone = awkward(world)
    outcome = world.fly(drone, Marker(world, lambda _: (0.7, 0, 0.65)), duration=10)
    assert outcome.ending == ("aborted", "The target came too close.")
    assert math.dist(drone.rows[-1][1:3], (0.7, 0)) > 0.5
    drone.assert_landed()


def test_when_the_flown_target_tumbles_the_pursuer_lands(world):
    pursuer = awkward(world, start=(-0.4, 0))
    target = awkward(world, start=(0.4, 0), faults=["tumble@6.5"])
    outcome = world.fly(pursuer, target_uri=target.uri, duration=10)
    assert outcome.summary["status"] == "motors-cut" and "The target tumbled" in outcome.summary["reason"]
    assert target.rows[-1].thrust < 1e-3
    assert np.linalg.norm(pursuer["x y z"] - target["x y z"], axis=1).min() > 0.25
    pursuer.assert_landed()
