import json
import warnings

import numpy as np
import pytest
from scipy import stats

import saloc_torch
from saloc_torch import SalocError, make_predictor, read_track
from saloc_torch.experiments.forecast.benchmark import Benchmark, ForecastBatch, recordings
from saloc_torch.experiments.forecast.settings import ForecastSettings
from saloc_torch.report import benchmark_folder
from saloc_torch.report.families import OVERALL, Families

HOLD_ERROR = np.sqrt(np.mean((0.1 * np.arange(1, 11)) ** 2))  # for each m/s along a line
ODD_NAME = "=1+1 <b>$x^$"


def line(speed, seconds=3):
    t = np.arange(0, seconds + 1e-6, 0.01)
    return np.stack((t, speed * t, 0 * t, 0 * t + 1), axis=1)


def test_a_path_a_track_and_an_array_give_what_the_command_prints(saloc, track_file):
    file = track_file()
    printed = json.loads(saloc("forecast", file, "--method", "imm", "--noise", 0.01, "--json")[1])
    assert saloc_torch.forecast(file, method="imm", noise=0.01) == printed
    for track in (read_track(file), line(0.5, 4), line(0.5, 4)[:, :3].tolist()):
        scores = saloc_torch.forecast(track, method=make_predictor("imm"), noise=0.01)
        assert scores["prediction_error"] == pytest.approx(printed["prediction_error"], rel=1e-4)


def test_a_late_slow_sensor_makes_hold_as_stale_as_it_should():
    scores = saloc_torch.forecast(line(1, 21), method="hold", sensor_rate=5, sensor_delay=0.1)
    # Its sightings are from 0.1 s to 0.28 s old. Past its end, an aged forecast of `hold` is the same.
    errors = [np.sqrt(np.mean((age + 0.1 * np.arange(1, 11)) ** 2)) for age in 0.1 + 0.02 * np.arange(10)]
    assert scores["prediction_error"] == pytest.approx(np.mean(errors), rel=0.002)


@pytest.mark.slow
def test_a_folder_gives_a_table_by_family_and_skips_what_it_cannot_read(saloc, tmp_path):
    for name, rows in {
        f"{ODD_NAME}/a": line(1),
        f"{ODD_NAME}/b": line(4),
        "slow/c": line(0.125),
        "slow/short": line(1, 0.5),
    }.items():
        (tmp_path / "lab" / name).parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(tmp_path / "lab" / f"{name}.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    (tmp_path / "lab" / "slow" / "broken.csv").write_text("t,x,y,z\n")
    code, output, errors = saloc(
        "forecast", "lab", "--methods", "hold", "kalman-cv", "--json", "--out", "out"
    )

    assert code == 0 and errors.count("Skipped") == 2 and "broken.csv" in errors and "short.csv" in errors
    hold = {row["family"]: row for row in json.loads(output)["families"] if row["method"] == "hold"}
    assert {
        family: (row["tracks"], row["prediction_error"] / HOLD_ERROR) for family, row in hold.items()
    } == {
        ODD_NAME: (2, pytest.approx(2, rel=1e-4)),
        "slow": (1, pytest.approx(0.125, rel=1e-4)),
        OVERALL: (3, pytest.approx(0.5, rel=1e-4)),
    }
    (tmp_path / "out" / "report.html").unlink()
    assert saloc("report", "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;$x^$" in page and "<b>$x" not in page and "broken.csv" in page
    assert "'=1+1" in (tmp_path / "out" / "results.csv").read_text()
    assert (
        "other settings" in saloc("forecast", "--config", "out/settings.yaml", "--out", "out", "--seed", 1)[2]
    )
    assert (
        "6 are done already"
        in saloc("forecast", "--config", "out/settings.yaml", "--out", "out", "--jobs", 1)[2]
    )


@pytest.mark.slow
def test_scores_are_kept_as_they_come_and_are_not_redone(tmp_path):
    settings = ForecastSettings(file=[line(1), line(2), line(4)], method="hold", out=tmp_path, jobs=1)

    def interrupt(done):
        assert [row["status"] for row in benchmark_folder.read(tmp_path)] == [
            "finished",
            "missing",
            "missing",
        ]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Benchmark(settings, recordings(settings)[0]).run(interrupt)
    resumed = Benchmark(settings, recordings(settings)[0])
    assert len(resumed.missing) == 2
    resumed.run()
    errors = [row["prediction_error"] / HOLD_ERROR for row in resumed.report()["results"]]
    assert errors == pytest.approx([1, 2, 4], rel=1e-4)


def test_track_is_the_options_for_reading_or_the_track_itself(track_file):
    file = track_file()
    whole = saloc_torch.forecast(track=file, method="hold")["prediction_error"]
    scaled = saloc_torch.forecast(file, "hold", track={"length_unit": "cm"})["prediction_error"]
    assert scaled == pytest.approx(whole / 100, rel=1e-4)


def test_ratios_are_paired_and_a_failure_leaves_no_mean():
    errors = {"a": [0.1, 1.0, 5.0], "b": [0.05, 0.6, 2.0], "c": [0.01, None, 0.01]}
    rows = [
        {"method": method, "family": "f", "file": str(index), "prediction_error": error}
        | {"status": "finished" if error else "failed", "reason": ""}
        for method, values in errors.items()
        for index, error in enumerate(values)
    ]
    logs, families = np.log([0.5, 0.6, 0.4]), Families(rows)
    interval = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    assert families.ratio("b", "a", "f") == pytest.approx((stats.gmean(np.exp(logs)), *interval))
    assert families.error("c", "f").text() == "–" and len(families.complaints()) == 1


@pytest.mark.parametrize(
    ("track", "flags", "cause"),
    [
        (np.zeros((5, 7)), {}, "t, x, y"),
        ("absent.csv", {}, "Cannot read absent.csv"),
        (saloc_torch.Curve(), {}, "needs a drone"),
        (line(1), {"method": "hold", "methods": ["imm"]}, "not both"),
    ],
)
def test_what_cannot_be_scored_is_named(track, flags, cause):
    with pytest.raises(SalocError, match=cause):
        saloc_torch.forecast(track, **flags)


class Fussy(saloc_torch.Predictor):
    """Holds the last position. It raises far to the east, and warns far to the north."""

    def learn(self, position, context):
        if (position[:, 0] > 50).any():
            raise ValueError("too far east")
        if (position[:, 1] > 50).any():
            warnings.warn("far north", RuntimeWarning, stacklevel=1)
        self.keep(last=position)

    def forecast(self):
        return self.last[:, None].expand(-1, self.horizon, -1)


def scored_as_one_batch(tracks, method, tmp_path, **flags):
    settings = ForecastSettings(file=tracks, method=method, out=tmp_path, **flags)
    batch = ForecastBatch(Benchmark(settings, recordings(settings)[0]).missing)
    return batch.perform(batch.recipes, tmp_path)


def test_tracks_of_any_length_and_rate_score_in_a_batch_as_they_do_alone(tmp_path):
    def wave(times):
        return np.stack((times, np.sin(2 * times), np.cos(times), 1 + 0 * times), axis=1)

    gap = np.r_[0:1.5:0.02, 2.4:4:0.02]
    tracks, flags = list(map(wave, (np.r_[0:2:0.01], gap, np.r_[0:3:0.08]))), {"noise": 0.01, "dropout": 0.1}
    results = scored_as_one_batch(tracks, "adaptive", tmp_path, dtype="float64", **flags)
    for track, result in zip(tracks, results, strict=True):
        alone = saloc_torch.forecast(track, dtype="float64", **flags)
        for figure in ("forecasts", "prediction_error", "coverage", "radius"):
            assert result[figure] == pytest.approx(alone[figure], rel=1e-6)
        assert result["prediction_error"] < 2  # the width of the wave


def test_in_a_batch_an_error_or_a_warning_belongs_to_its_own_track(tmp_path):
    near = np.array([[tick / 50, tick / 50, 0, 0] for tick in range(100)])
    east, north = near * [1, 40, 0, 0], near[:, [0, 2, 1, 3]] * [1, 1, 40, 1]
    failed, finished = scored_as_one_batch([east, near], Fussy, tmp_path / "errors")
    assert (failed["status"], failed["reason"]) == ("failed", "ValueError: too far east")
    assert finished["prediction_error"] == pytest.approx(HOLD_ERROR)
    results = scored_as_one_batch([near, north], Fussy, tmp_path / "warnings")
    assert ["far north" in result["warnings"] for result in results] == [False, True]
