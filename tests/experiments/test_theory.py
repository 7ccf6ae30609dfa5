"""`saloc reproduce --theory`, on runs whose regret follows known powers."""

import json

import numpy as np
import pytest

from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.reproduce import theory
from saloc_torch.experiments.reproduce.plan import ReproduceSettings
from saloc_torch.report.comparison_folder import write_plan

POWERS = {"theorem": 0.1, "paper": 0.6, "adaptive": 1.2}


@pytest.mark.slow
def test_each_exponent_is_found_and_judged(tmp_path):
    for part, settings in theory.comparisons(ReproduceSettings(theory=True, seeds=2), tmp_path).items():
        jobs = Comparison(settings).jobs
        for job in jobs:
            (folder := tmp_path / part / job.key).mkdir(parents=True)
            run, power = job.settings, POWERS[job.about["method"].split()[0]]
            varied = {
                "time": lambda run=run: run.duration,
                "switches": lambda run=run: run.duration / run.scenario["every"] - 1,
                "noise": lambda run=run: run.noise,
                "pool": lambda run=run: len(run.method.get("experts", [run.method])[0]["eta"]),
            }[part]()
            figures = {"regret": varied**power, "prediction_error": varied, "duration": run.duration}
            (folder / "summary.json").write_text(json.dumps({"format": 1, "status": "finished", **figures}))
            times = np.arange(1, 271.0)
            np.savetxt(
                folder / "scores.csv",
                np.c_[times, times**power],
                delimiter=",",
                header="t,regret",
                comments="",
            )
        write_plan(tmp_path / part, [job.about | {"folder": job.key} for job in jobs])
    rows = [line.split() for line in theory.write_theory_page(tmp_path) if line.startswith(" ")]
    np.testing.assert_allclose([float(row[1]) for row in rows], [*POWERS.values()] * 5, atol=0.002)
    assert [row[-1] == "holds" for row in rows] == [
        power <= bound for bound in (0.75, 0.5, 1, 0.25, 1) for power in POWERS.values()
    ]
