"""MkDocs hooks: the pages that are not in docs/, and links that work both there and in the repository."""

import importlib
import pkgutil
import posixpath
import re
import sys
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
FROM_THE_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")

sys.path.insert(0, str(ROOT))
fields_of = importlib.import_module("saloc_torch.cli.flags").fields_of
PUBLIC = sorted(importlib.import_module("saloc_torch").__all__, key=str.lower)
REFERENCE = {name: name for name in PUBLIC} | {"check_predictor": "testing.check_predictor"}
KEYWORDS = {
    "RunSettings": "experiments.run_settings:RunSettings",
    "FlySettings": "experiments.fly_settings:FlySettings",
    "TrackOptions": "tracks.options:TrackOptions",
    "Tracker": "control.settings:TrackerSettings",
    "compare": "experiments.compare.settings:CompareSettings",
    "forecast": "experiments.forecast.settings:ForecastSettings",
    "Tuner": "experiments.tune.settings:DescentSettings",
    "MotionData": "experiments.tune.settings:DataSettings",
}
"""The settings whose fields a name takes as keywords."""
SETTINGS_HEAD = """
## Settings

A dot leads into a group: `a.b` is `a={"b": ...}` in Python, and `--a.b` as a flag.

| name | default | meaning |
| --- | --- | --- |
"""


class Examples(griffe.Extension):
    """Shows the doctests in a docstring as code, after the imports that they need."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        needs = {"np.": "import numpy as np", "torch.": "import torch"}
        if path := REFERENCE.get(obj.name):
            needs[obj.name] = "from {} import {}".format(*f"saloc_torch.{path}".rsplit(".", 1))

        def as_code(found: re.Match[str]) -> str:
            lines = (line for use, line in needs.items() if re.search(rf"\b{re.escape(use)}", found[0]))
            imports = "".join(f">>> {line}\n" for line in lines if line not in found[0])
            return f"```pycon\n{imports}{found[0]}\n```"

        obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", as_code, obj.docstring.value)


def on_config(config: Any) -> None:
    (section,) = (entry for entry in config.nav if "API reference" in entry)
    section["API reference"] = [{name: f"reference/{name}.md"} for name in REFERENCE]


def on_files(files: Files, config: Any) -> None:
    pages = {f"docs/{file.src_uri}": file.src_uri for file in files.documentation_pages()} | FROM_THE_ROOT
    linked: set[str] = set()
    texts = {page: _relinked(source, page, linked) for source, page in pages.items()}
    texts |= {f"reference/{name}.md": _reference(path) for name, path in REFERENCE.items()}
    for source in linked:
        code = (ROOT / source).read_text("utf-8")
        texts[f"source/{source}.md"] = f"# {source}\n\n````{Path(source).suffix[1:]}\n{code}````\n"
    for page, text in texts.items():
        if own := files.get_file_from_path(page):
            own.content_string = text
        else:
            files.append(File.generated(config, page, content=text))


def _reference(path: str) -> str:
    page = f"::: saloc_torch.{path}\n"
    if path == "Predictor":
        page += "    options: {inherited_members: [start, keep, reset, detach]}\n"
    if path.endswith(("Settings", "Options")):
        page += "    options: {inherited_members: true, members: [load, changed, to_yaml]}\n"
    if path in KEYWORDS:
        page += SETTINGS_HEAD
        kind = pkgutil.resolve_name(f"saloc_torch.{KEYWORDS[path]}")
        for name, _, default, meaning in fields_of(kind, every=True):
            shown = "" if default is None else f"`{default!r}`"
            page += f"| `{name}` | {shown} | {' '.join(meaning.split())} |\n"
    return page


def _relinked(source: str, page: str, linked: set[str]) -> str:
    """The text of a file, with its links as from `page`. The files outside docs/ are added to `linked`."""

    def relink(found: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), found[0]))
        if target in FROM_THE_ROOT or target.startswith("docs/"):
            place = FROM_THE_ROOT.get(target, target.removeprefix("docs/"))
        else:
            linked.add(target)
            place = f"source/{target}.md"
        return posixpath.relpath(place, posixpath.dirname(page) or ".")

    text = LINK.sub(relink, (ROOT / source).read_text("utf-8"))
    if page == "api.md":
        text = re.sub(r"(?m)^\| (`(\w+)[^`]*`)", _to_reference, text)
    return text


def _to_reference(found: re.Match[str]) -> str:
    return f"| [{found[1]}](reference/{found[2]}.md)" if found[2] in REFERENCE else found[0]
