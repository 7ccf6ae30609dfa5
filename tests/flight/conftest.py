"""Flights through real cflib, with the emulators in lockstep, so that load cannot change them."""

import pytest
from fly_rig import Drone, World

from saloc_torch.flight.host import Guardian
from saloc_torch.flight.link.telemetry import Status


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "tests/flight/" in item.nodeid and "world" in item.fixturenames:  # a whole flight takes seconds
            item.add_marker(pytest.mark.slow)


def assert_landed(drone, speed=0.4):
    """It flew, came down gently, and is upright, switched off and free for any program to fly."""
    last = drone.rows[-1]
    assert drone["z"].max() > 0.2
    assert last.z == 0 and last.thrust < 1e-3 and abs(last.roll) < 0.01
    assert drone.body.airframe.hardest_impact < speed
    assert not last.status & (Status.LOCKED | Status.CRASHED | Status.FLYING)
    assert bool(last.status & Status.ARMED) == bool(last.status & Status.AUTO_ARMED)
    assert drone.body.commander.priority == 1  # the high-level commander's


@pytest.fixture
def world(tmp_path, monkeypatch):
    monkeypatch.setattr(Drone, "assert_landed", assert_landed, raising=False)
    with World(tmp_path / "run") as world:
        yield world


@pytest.fixture
def in_lockstep(world, monkeypatch):
    """Has commands and scripts, which take no clock, fly on the world's."""
    monkeypatch.setattr("saloc_torch.experiments.fly.Guardian", lambda _: Guardian(world))
