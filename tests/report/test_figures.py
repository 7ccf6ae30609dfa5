import re
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import saloc_torch
from saloc_torch.report import comparison_figures as figures
from saloc_torch.report.run_figure import run_figure
from saloc_torch.report.statistics import Results
from saloc_torch.report.style import COLUMN_WIDTH, PAGE_WIDTH, paper_style

LONG_NAME = "_kalman_with_$a^$_name_that_is_longer_than_a_column_is_wide_by_some_way"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    methods = ["paper", {"name": "kalman-cv", "label": LONG_NAME}]
    out = tmp_path_factory.mktemp("study")
    return saloc_torch.compare(
        methods=methods, scenarios=["random-walk"], seeds=3, duration=2, jobs=1, out=out
    )


@pytest.fixture(scope="module")
def runs(study):
    """Each method's runs, by seed."""
    cells = Results(study.results).cells
    return {
        method: [saloc_torch.read_run(study.folder / row["folder"]) for row in cell]
        for (method, _), cell in cells.items()
    }


def curves_of(runs):
    return {method: [figures.running_averages(run) for run in seeds] for method, seeds in runs.items()}


def student(values):
    return stats.t.interval(0.95, len(values) - 1, np.mean(values), stats.sem(values))


def right_end(band):
    corners = band.get_paths()[-1].vertices
    heights = corners[corners[:, 0] == corners[:, 0].max(), 1]
    return heights.min(), heights.max()


def size_in_inches(pdf):
    return [
        float(points) / 72
        for points in re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+)", pdf.read_bytes()).groups()
    ]


@pytest.mark.slow
def test_bands_end_at_the_tables_intervals_and_bars_show_them(study, runs):
    with paper_style():
        curves, (bars,) = (
            figures.curves_figure(curves_of(runs)),
            figures.overview_figure(Results(study.results)).axes,
        )
    for axes, name in zip(curves.axes, figures.CURVES, strict=True):
        for band, seeds in zip(axes.collections, runs.values(), strict=True):
            assert right_end(band) == pytest.approx(student([run.summary[name] for run in seeds]))
    for line, seeds in zip(bars.lines, runs.values(), strict=True):
        low, high = student([run.summary["tracking_error"] for run in seeds])
        assert line.get_xdata() == pytest.approx([low, high])
        assert bars.get_xlim()[0] <= low and high <= bars.get_xlim()[1]


@pytest.mark.parametrize("log", [False, True])
def test_an_interval_that_holds_zero_is_drawn_through_zero_though_every_seed_is_positive(log):
    values, axes = np.outer([220, 300, 875], np.ones(50)), Figure().subplots()
    figures.draw_band(axes, np.arange(50), values, {"color": "blue"})
    figures.fit_bands(axes, [values], log)
    (low, high), (bottom, top) = student(values[:, -1]), axes.get_ylim()
    assert low < 0 and right_end(axes.collections[0]) == pytest.approx((low, high)) and high < top
    assert bottom > 0 if log else bottom < low


@pytest.mark.slow
def test_paths_side_by_side_have_one_scale_and_are_whole(runs):
    near, far = (seeds[0] for seeds in runs.values())
    trace = far.tables["trace"] | {"pursuer_x": 10 * far.tables["trace"]["pursuer_x"] + 3}
    shown = {"near": near, "far": type(far)(far.folder, far.settings, far.summary, {"trace": trace})}
    with paper_style():
        figure = figures.paths_figure(shown)
        figure.draw_without_rendering()
    metres = [np.diff(axes.transData.transform([(0, 0), (1, 1)]), axis=0) for axes in figure.axes]
    assert np.ravel(metres) == pytest.approx(metres[0][0, 0])
    for axes in figure.axes:
        assert all(axes.viewLim.contains(*point) for line in axes.lines for point in line.get_xydata())


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
@pytest.mark.parametrize("width", [COLUMN_WIDTH, PAGE_WIDTH])
def test_type_is_readable_and_long_names_stay_on_the_page(study, runs, width):
    first = {method: seeds[0] for method, seeds in runs.items()}
    with paper_style(width):
        for figure in (
            figures.overview_figure(Results(study.results)),
            figures.curves_figure(curves_of(runs)),
            figures.paths_figure(first),
            figures.weights_figure({LONG_NAME: first["paper"]}),
            run_figure(first[LONG_NAME]),
        ):
            figure.draw_without_rendering()
            ink, texts = figure.get_tightbbox(), [text for text in figure.findobj(Text) if text.get_text()]
            assert figure.get_figwidth() == width and 0 <= ink.x0 < ink.x1 <= width
            assert min(text.get_fontsize() for text in texts) >= 8
            assert any(LONG_NAME in text.get_text().replace("\n", "") for text in texts)


@pytest.mark.slow
def test_a_report_for_a_column_goes_to_its_own_folder_with_captions(saloc, study, tmp_path):
    before = {path: path.read_bytes() for path in study.folder.rglob("*") if path.is_file()}
    assert saloc("report", study.folder, "--width", "column", "--out", "paper/study")[0] == 0
    assert before == {path: path.read_bytes() for path in study.folder.rglob("*") if path.is_file()}

    for folder, width in ((study.folder, 7), (tmp_path / "paper/study", 3.4)):
        page = (folder / "report.html").read_text("utf-8")
        linked = [folder / name for name in re.findall(r'<a href="(.*?)"', page)]
        assert sorted(linked) == sorted([*folder.glob("figures/*.pdf"), *folder.glob("tables/*.tex")])
        assert len(linked) == page.count("<img") + page.count("<table")
        assert [size_in_inches(pdf)[0] for pdf in folder.glob("figures/*.pdf")] == pytest.approx([width] * 4)
    regret = Results(study.results).text("paper", "random-walk", "regret")
    table = (folder / "tables/regret.tex").read_text("utf-8")
    assert regret in page and regret in table.replace(r"$\pm$", "±").replace("$-$", "-")
    assert "3 seeds with its 95% Student-t" in page and r"3 seeds with its 95\% Student" in table


@pytest.mark.slow
def test_a_run_takes_any_width_in_inches(saloc, runs, tmp_path):
    assert saloc("report", runs["paper"][0].folder, "--width", 5.5, "--out", "paper")[0] == 0
    assert size_in_inches(tmp_path / "paper/run.pdf")[0] == pytest.approx(5.5)
    assert r"tracking\_error" in (tmp_path / "paper/summary.tex").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("width", ["colum", "0", "88", "nan"])
def test_a_bad_width_names_the_choices(saloc, study, width):
    code, _, errors = saloc("report", study.folder, "--width", width)
    assert code == 2 and "column, page, or 3 to 12 inches" in errors


@pytest.mark.slow
def test_the_report_of_other_results_is_not_replaced(saloc, study, runs):
    code, _, errors = saloc("report", runs["paper"][0].folder, "--out", study.folder)
    assert code == 2 and "holds other results" in errors


def test_an_expert_has_one_colour_in_all_panels_and_shares_it_in_none():
    pools = {"first": "abcdefgh", "shifted": "xcab", "mixed": "abcdefgx"}
    runs = {}
    for label, pool in pools.items():
        experts = {"t": np.ones(4)} | {f"weight/{name}": np.ones(4) for name in pool}
        runs[label] = SimpleNamespace(tables={"experts": experts}, summary={})
    first, shifted, mixed = (
        {name: tuple(layer.get_facecolor()[0]) for name, layer in zip(pool, axes.collections, strict=True)}
        for pool, axes in zip(pools.values(), figures.weights_figure(runs).axes, strict=True)
    )
    assert all(first[name] == shifted[name] == mixed[name] for name in "abc")
    assert [len(set(each.values())) for each in (first, shifted, mixed)] == [8, 4, 8]
