"""The examples in the README, the docs and examples/ work, and their links lead somewhere."""

import importlib
import itertools
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import saloc_torch
from saloc_torch.cli.flags import parse
from saloc_torch.experiments.compare.settings import CompareSettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CHECKED_ELSEWHERE = ("play_gymnasium.py", "fly_rotorpy.py")
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in CHECKED_ELSEWHERE]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_examples_run(example, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/getting-started.md",
        "docs/api.md",
        "docs/control.md",
        "docs/adaptive.md",
        "docs/forecasting.md",
        "docs/policies.md",
        "docs/speed.md",
        "docs/tracker.md",
    ],
)
def test_python_in_the_docs_runs(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "docs"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_documented_commands_parse_and_links_resolve(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line.removesuffix("&"), comments=True)
        if words[:1] == ["saloc"] and "--config" not in words:
            command = importlib.import_module(f"saloc_torch.cli.{words[1]}")
            flags = itertools.takewhile(lambda word: word != "--ros-args", words[2:])
            settings = parse(command.SETTINGS, list(flags), line, "", getattr(command, "POSITIONAL", None))
            assert isinstance(settings, command.SETTINGS)
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_documented_settings_files_load(tmp_path):
    for page, kind in (("docs/formats.md", saloc_torch.RunSettings), ("docs/comparing.md", CompareSettings)):
        (tmp_path / "settings.yaml").write_text(blocks(page, "yaml")[0])
        settings = kind.load("settings.yaml")
        for method in getattr(settings, "methods", None) or [settings.method]:
            assert isinstance(saloc_torch.make_predictor(method), saloc_torch.Predictor)


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(
        r"^\| `(\w+)", (ROOT / "docs/api.md").read_text("utf-8").partition("\n## ")[0], re.MULTILINE
    )
    assert sorted(listed) == sorted(saloc_torch.__all__)
    assert all(getattr(saloc_torch, name).__doc__ for name in listed)
