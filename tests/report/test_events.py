import math
import re

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from saloc_torch.report.events import EventLog


@pytest.fixture
def events(tmp_path):
    """Of 2.5 s in which each error is its tick, and no forecast is scored in the second second."""
    log = EventLog(tmp_path, "method: paper")
    for tick in np.split(np.arange(125), [1, 30, 50, 110]):
        t, scored, one = 0.02 * tick, np.where((tick >= 50) & (tick < 100), math.nan, tick), 1 + 0 * tick
        log.add("trace", {"t": t, "tracking_error": tick, "cost": one, "effort": one})
        log.add("scores", {"t": t, "prediction_error": scored, "regret": 2 * tick, "average_regret": 2 * one})
        tenth = tick[tick % 10 == 0]
        log.add("experts", {"t": 0.02 * tenth, "weight/by weight": 1 + 0 * tenth, "loss/by weight": tenth})
    log.finish_windows()
    return EventAccumulator(str(tmp_path)).Reload()


def points(events, tag):
    return [(point.step, point.value) for point in events.Scalars(tag)]


def test_released_tags_are_still_half_seconds_by_the_tick(events):
    last = np.arange(24, 125, 25)
    assert points(events, "error/tracking") == list(zip(last, last - 12, strict=True))
    assert points(events, "regret/total") == list(zip(last, 2 * last, strict=True))
    assert points(events, "expert_loss/by weight")[:2] == [(20, 10), (40, 35)]


def test_the_first_group_is_regret_and_error_by_the_second(events):
    assert {tag.split("/")[0] for tag in sorted(events.Tags()["scalars"])[:4]} == {"by_second"}
    assert points(events, "by_second/tracking_error") == [(1, 24.5), (2, 74.5), (3, 112)]
    assert points(events, "by_second/prediction_error") == [(1, 24.5), (3, 112)]
    assert points(events, "by_second/regret") == [(1, 98), (2, 198), (3, 248)]


def test_each_chart_of_the_dashboard_finds_its_tags(events):
    (stored,) = events.Tensors(metadata.CONFIG_SUMMARY_TAG)
    (category,) = layout_pb2.Layout.FromString(stored.tensor_proto.string_val[0]).category
    found = [
        [tag for tag in events.Tags()["scalars"] if re.match(chart.multiline.tag[0], tag)]
        for chart in category.chart
    ]
    names = ("regret", "average_regret", "tracking_error", "prediction_error")
    assert found == [*([f"by_second/{name}"] for name in names), [], ["weight_by_second/by weight"]]
