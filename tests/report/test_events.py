import math
import re

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from saloc_torch.report.board import StudyBoard
from saloc_torch.report.events import EventLog


@pytest.fixture
def events(tmp_path):
    """Of 2.5 s in which each error is its tick, and no forecast is scored in the second second."""
    log = EventLog(tmp_path, "method: {name: rff, sigma: 2}", {"method": "mine", "scenario": "star"})
    for tick in np.split(np.arange(125), [1, 30, 50, 110]):
        t, scored, one = 0.02 * tick, np.where((tick >= 50) & (tick < 100), math.nan, tick), 1 + 0 * tick
        log.add("trace", {"t": t, "tracking_error": tick, "cost": one, "effort": one})
        log.add("scores", {"t": t, "prediction_error": scored, "regret": 2 * tick, "average_regret": 2 * one})
        tenth = tick[tick % 10 == 0]
        log.add("experts", {"t": 0.02 * tenth, "weight/by weight": 1 + 0 * tenth, "loss/by weight": tenth})
    log.finish({"status": "finished", "tracking_error": 0.5})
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


def test_each_chart_of_the_dashboard_finds_its_tags(events, tmp_path):
    (stored,) = events.Tensors(metadata.CONFIG_SUMMARY_TAG)
    (category,) = layout_pb2.Layout.FromString(stored.tensor_proto.string_val[0]).category
    found = [
        [tag for tag in events.Tags()["scalars"] if re.match(chart.multiline.tag[0], tag)]
        for chart in category.chart
    ]
    names = ("regret", "average_regret", "tracking_error", "prediction_error")
    assert found[:4] == [[f"by_second/{name}"] for name in names]
    expert = EventAccumulator(str(tmp_path / "experts" / "by weight")).Reload()
    assert points(expert, category.chart[-1].multiline.tag[0]) == [(1, 1), (2, 1), (3, 1)]


def test_a_run_is_a_row_of_the_hparams_tab(events):
    stored = {
        tag: HParamsPluginData.FromString(data) for tag, data in events.PluginTagToContent("hparams").items()
    }
    trial, columns = (
        stored["_hparams_/session_start_info"].session_start_info,
        stored["_hparams_/experiment"].experiment,
    )
    assert (trial.hparams["method"].string_value, trial.hparams["method.sigma"].number_value) == ("mine", 2)
    assert {column.name for column in columns.hparam_infos} == set(trial.hparams)
    assert points(events, columns.metric_infos[0].name.tag) == [(0, 0.5)]


def test_a_study_shows_the_mean_of_its_seeds_as_they_go(tmp_path):
    (tmp_path / "settings.yaml").write_text("sweep: {}")
    runs = [{"method": "a/b", "scenario": "star", "folder": f"runs/{seed}"} for seed in (0, 1)]

    def add(log, second, error):
        log.add("trace", {"t": second + np.arange(50) / 50, "tracking_error": np.full(50, error)})

    def means():
        board.update()
        (folder,) = (tmp_path / "means").iterdir()
        shown = EventAccumulator(str(folder)).Reload()
        return {tag: points(shown, tag) for tag in shown.Tags()["scalars"]}

    with StudyBoard(tmp_path, runs) as board:
        logs = [EventLog(tmp_path / run["folder"], "seed: 0", run, study=True) for run in runs]
        for second in range(3):
            add(logs[0], second, 1.0)
        assert means() == {}
        add(logs[1], 0, 2.0), add(logs[1], 1, 4.0)
        assert means() == {"2 Tracking error in m/star": [(1, 1.5)]}
        logs[1].finish({"status": "diverged"})
        assert means() == {"2 Tracking error in m/star": [(1, 1.5), (2, 2.5)]}
