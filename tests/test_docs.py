"""The examples in the README, the docs and examples/ print what they say, and the site builds.

After a `print`, the comment `# prints TEXT` is a claim. Each number may be out by one in its last digit,
and `...` stands for anything. A block that cannot run here has `<!-- tested in FILE -->` above it.
"""

import ast
import builtins
import dataclasses
import doctest
import importlib
import inspect
import itertools
import json
import re
import shlex
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

import saloc_torch
from saloc_torch.cli.flags import parse
from saloc_torch.core.settings import Settings, field_types
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.methods.build import options_of
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.simulation import scenarios
from saloc_torch.testing import check_predictor

ROOT = Path(__file__).parents[1]
PAGES = [
    path.relative_to(ROOT).as_posix() for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
]
CHECKED_ELSEWHERE = ("play_gymnasium.py", "fly_rotorpy.py")
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in CHECKED_ELSEWHERE]
NUMBER = r"(-?\d+\.?\d*(?:e[-+]?\d+)?)"


def blocks(page, language):
    pattern = rf"(?:<!-- tested in (\S+) -->\s*)?```{language}\n(.*?)```"
    found = re.findall(pattern, (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert all(Path(page).name in (ROOT / test).read_text("utf-8") for test, _ in found if test)
    return [code for test, code in found if not test]


def agrees(printed, claim):
    parts = re.split(rf"\.\.\.|{NUMBER}", re.sub(r"\s+", " ", claim))
    words = [r"\s*".join(map(re.escape, part.replace(" ", ""))) for part in parts[::2]]
    joints = [".*?" if number is None else rf"\s*{NUMBER}\s*" for number in parts[1::2]]
    found = re.fullmatch(
        "".join(map("".join, zip(words, [*joints, ""], strict=True))), printed.strip(), re.DOTALL
    )
    said = [Decimal(number) for number in parts[1::2] if number]
    slack = [Decimal(1).scaleb(each.as_tuple().exponent) * (each.as_tuple().exponent < 0) for each in said]
    return bool(found) and all(
        abs(Decimal(got) - wanted) <= most
        for got, wanted, most in zip(found.groups(), said, slack, strict=True)
    )


def run_and_check(code, name):
    printed = {}

    def record(*values, **_):
        printed[inspect.currentframe().f_back.f_lineno] = " ".join(map(str, values))

    exec(compile(code, name, "exec"), {"__name__": "__main__", "__file__": name, "print": record})
    lines = enumerate(code.splitlines(), 1)
    claims = {number: line.partition("# prints ")[2] for number, line in lines if "# prints " in line}
    if name.endswith(".md"):
        assert printed.keys() <= claims.keys(), f"{name} does not say all that it prints: {printed}"
    assert claims or not printed, f"{name} does not say what it prints: {printed}"
    for number, claim in claims.items():
        output = printed[max(line for line in printed if line <= number)]
        assert agrees(output, claim), f"{name} prints {output!r}, not {claim!r}"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_wrong_claim_is_noticed():
    assert agrees("tensor([ 0.1234, -2.0000]) ok", "tensor([0.12, -2]) ...")
    for wrong in "tensor([0.14, -2]) ok", "tensor([0.12, -3]) ok", "tensor([0.12]) ...", "array(...":
        assert not agrees("tensor([ 0.1234, -2.0000]) ok", wrong)


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_examples_print_what_they_say(example, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    run_and_check(example.read_text("utf-8"), str(example))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_in_the_docs_prints_what_it_says(page):
    run_and_check("\n".join(blocks(page, "python")), page)


def check_names(settings):
    """The methods and scenarios that are not files exist, and take the options that they are given."""
    for method in map(
        resolve_method, getattr(settings, "methods", None) or [getattr(settings, "method", "hold")]
    ):
        for part in (part for part in method.parts() if part.kind == "name"):
            assert part.options.keys() - {"label"} <= options_of(part)
    for scenario in getattr(settings, "scenarios", None) or [getattr(settings, "scenario", "star")]:
        if all(part.kind == "name" for part in scenarios.resolve(scenario).parts()):
            scenarios.make_scenario(scenario)


@pytest.mark.parametrize("page", PAGES)
def test_documented_commands_are_accepted_and_links_resolve(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line.removesuffix("&"), comments=True)
        if words[:1] == ["saloc"] and "--config" not in words:
            command = importlib.import_module(f"saloc_torch.cli.{words[1]}")
            flags = itertools.takewhile(lambda word: word != "--ros-args", words[2:])
            check_names(parse(command.SETTINGS, list(flags), line, "", getattr(command, "POSITIONAL", None)))
    page = ROOT / page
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
        check_names(settings)


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(
        r"^\| `(\w+)", (ROOT / "docs/api.md").read_text("utf-8").partition("\n## ")[0], re.MULTILINE
    )
    assert sorted(listed) == sorted(saloc_torch.__all__)


def explained(thing):
    """The parameters that a docstring explains, under `Args` or under a field. A group explains itself."""
    if issubclass(thing if inspect.isclass(thing) else object, Settings):
        fields = thing.model_fields.items()
        return {
            field.alias or name
            for name, field in fields
            if field.description or field_types(field.annotation)
        }
    if dataclasses.is_dataclass(thing):
        return set(re.findall(r'^    (\w+): .*\n    """', inspect.getsource(thing), re.MULTILINE))
    lines = re.findall(r"^    ([\w, ]+):", inspect.getdoc(thing).partition("Args:")[2], re.MULTILINE)
    return {name for line in lines for name in line.split(", ")}


@pytest.mark.parametrize("name", [*saloc_torch.__all__, "check_predictor"])
def test_a_public_name_explains_its_parameters_and_has_an_example_that_stands_alone(name):
    thing = getattr(saloc_torch, name, check_predictor)
    if thing is not saloc_torch.SalocError:
        assert set(inspect.signature(thing).parameters) == explained(thing)
    # The doctests run it, but among its module's names. A reader has only those that the reference says.
    examples = doctest.DocTestParser().get_examples(thing.__doc__)
    assert examples
    code = list(ast.walk(ast.parse("".join(example.source for example in examples))))
    used = {node.id for node in code if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    made = {node.id for node in code if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    made |= {
        getattr(node, key, None)
        for node in code
        for key in ("name", "arg")
        if not isinstance(node, ast.keyword)
    }
    assert used - made <= {name, "np", "torch", *dir(builtins)}


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_and_can_be_searched(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    places = {
        entry["location"]
        for entry in json.loads((tmp_path / "search/search_index.json").read_bytes())["docs"]
    }
    assert {f"reference/{name}.html" for name in saloc_torch.__all__} <= places
    assert "glossary.html" in places
