import copy
import json
import zlib

import numpy as np
import pytest
import torch

from saloc_torch import SalocError, Tracker, make_predictor
from saloc_torch.methods.build import options_of
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.predictors.registry import PREDICTORS
from saloc_torch.sensing.lessons import Examiner, Lesson, fingerprint, is_teachable
from saloc_torch.team.message import MAGIC, PREFIX, decode, encode

STATE = np.array([0, 1.0, 1, 0, 0, 0, 0, 0, 0])


def flown(name, method="kalman-cv", ticks=20, **settings):
    tracker = Tracker(method, name=name, team={"separation": 0.6}, **settings)
    for tick in range(ticks):
        tracker.observe(0.02 * tick, [0.02 * tick, 0, 1], covariance=[1e-4, 4e-4, 9e-4])
        tracker.command(0.02 * tick, STATE + (name == "a"))
    return tracker


def with_header(data, change):
    """The message with another header, and a checksum that fits."""
    _, version, size, length = PREFIX.unpack_from(data)
    header = json.loads(data[PREFIX.size : PREFIX.size + length])
    change(header)
    text = json.dumps(header).encode()
    content = PREFIX.pack(MAGIC, version, size - length + len(text), len(text))
    content += text + data[PREFIX.size + length : -4]
    return content + zlib.crc32(content).to_bytes(4, "little")


def test_a_message_is_small_and_holds_the_plan_and_the_latest_sightings():
    sender = flown("a", ticks=50)
    message = decode(data := sender.share())
    assert len(data) < 2400
    np.testing.assert_allclose(message.plan, sender.plan[:, :3], atol=1e-9)
    np.testing.assert_array_equal(message.positions[:, 0], message.times)
    np.testing.assert_allclose(message.covariances[0], np.diag([1e-4, 4e-4, 9e-4]), atol=1e-8)
    sender.command(1.08, STATE)
    assert len(data := sender.share()) < 1400
    assert decode(data).times[[0, -1]] == pytest.approx([0.74, 0.98], abs=0.021)


def test_damage_of_any_kind_is_refused_and_changes_nothing():
    data, receiver = flown("a").share(), flown("b")
    untouched, message = copy.deepcopy(receiver), decode(data)
    flipped = [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data))]
    resealed = [
        with_header(data, lambda header: header.update(sightings=3)),
        with_header(data, lambda header: header.update(plan=10**9)),
        with_header(data, lambda header: header["sender"].update(time=float("nan"))),
        with_header(data, lambda header: header["sender"].update(separation=-1)),
        with_header(data, lambda header: header["sender"].pop("time")),
        encode(message._replace(plan=message.plan[:4])),
        encode(message._replace(positions=message.positions * np.nan)),
        encode(message._replace(covariances=-message.covariances)),
    ]
    for bad in [*flipped, *(data[:end] for end in range(0, len(data), 7)), data * 2, *resealed, "text", None]:
        with pytest.raises(SalocError, match="message"):
            receiver.receive(bad)
    np.testing.assert_array_equal(receiver.command(0.4, STATE), untouched.command(0.4, STATE))
    receiver.receive(bytearray(with_header(data, lambda header: None)))
    assert not np.allclose(receiver.command(0.42, STATE), untouched.command(0.42, STATE))


def test_each_refusal_names_its_cause():
    receiver, data = flown("b", ticks=2), flown("a", ticks=2).share()
    for bad, cause in (
        (data[:4] + b"\2" + data[5:], "version 2"),
        (data[:-9], "should have"),
        (flown("a", "imm", 2).share(), "another method"),
        (flown("b", ticks=3).share(), "another pursuer named 'b'"),
    ):
        with pytest.raises(SalocError, match=cause):
            receiver.receive(bad)
    receiver.receive(receiver.share())  # its own echo is no error
    for cause, team in {"size": {"size": 3}, "separation": {"separation": -1}, "mapping": 0.6}.items():
        with pytest.raises(SalocError, match=cause):
            Tracker("hold", team=team)
    with pytest.raises(SalocError, match="name"):
        Tracker("hold", name=1.5)


def test_a_teammate_on_another_clock_is_ignored_with_a_warning():
    sender, receiver = Tracker("hold", name="a"), Tracker("hold", name="b")
    sender.observe(1e9, [1, 2, 3])
    receiver.receive(sender.share())
    with pytest.warns(RuntimeWarning, match="one clock"):
        assert receiver.predict(5.0) is None


def test_a_lesson_that_does_not_fit_or_cannot_forecast_is_refused():
    message, receiver = decode(flown("a", "rff").share(learned=True)), flown("b", "rff", 3)
    message = message._replace(sender=message.sender.model_copy(update={"experience": 60.0}))
    arrays = message.lesson.arrays
    for changed in (arrays[":alpha"][..., 1:], arrays[":alpha"] * np.nan, arrays[":alpha"] + np.inf):
        lesson = message.lesson._replace(arrays=arrays | {":alpha": changed})
        with pytest.raises(SalocError, match="learned"):
            receiver.receive(encode(message._replace(lesson=lesson)))
    receiver.receive(encode(message))


def test_options_tell_methods_apart():
    spread = [{}, {"sigma": 0.3}, {"eta": 0.01}, {"features": 7}, {"history": 3}, {"horizon": 5}]
    assert len({fingerprint(make_predictor("rff", **options)) for options in spread}) == len(spread)


@pytest.mark.slow
@pytest.mark.parametrize("method", sorted(PREDICTORS.locations()))
def test_any_method_is_one_whatever_its_seed_and_a_lesson_carries_on_exactly(method):
    options = {"experts": ["rff", "imm"]} if "experts" in options_of(resolve_method(method)) else {}
    options = {"expert": "rff"} if method == "growing" else options
    teacher, pupil = (make_predictor(method, seed=seed, **options) for seed in (0, 1))
    assert fingerprint(teacher) == fingerprint(pupil)
    assert is_teachable(teacher) != method.startswith(("rff-mpc", "plot-as-published"))
    if not is_teachable(teacher):
        return
    path = torch.sin(torch.arange(70.0)[:, None] * torch.tensor([0.03, 0.05, 0.01]))
    with torch.no_grad():
        pupil.update(path[0] + 5)
        for position in path[:60]:
            teacher.update(position)
        Examiner(pupil).check(lesson := Lesson.of(teacher, 0, 0.0, np.zeros(3)))
        lesson.put(pupil, 0, 1)
        for position in path[60:]:
            teacher.update(position)
            pupil.update(position)
        read = "expert_forecasts" if method == "paper" else "predict"  # it draws an expert by its own seed
        torch.testing.assert_close(getattr(pupil, read)(), getattr(teacher, read)())
