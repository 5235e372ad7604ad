"""The manual's examples run, and what is generated from the code is current."""

import os
import re
import shlex
from pathlib import Path

import boutiques
import pytest

import boldscout
from boldscout.bids_app.parser import build_parser
from scripts.generate import generated

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE
    )


def test_generated_files_are_current():
    files = generated()
    stale = [path.name for path, text in files.items() if path.read_text() != text]
    assert not stale, "run make generated"
    assert set((ROOT / "docs" / "api").iterdir()) <= set(files)


def test_the_boutiques_descriptor_is_valid():
    assert boutiques.validate(str(ROOT / "containers" / "boutiques.json")) in (None, "OK")


def test_the_version_is_the_same_everywhere():
    assert f"version: {boldscout.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"ARG VERSION={boldscout.__version__}\n" in (ROOT / "Dockerfile").read_text()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page, "python"):
        exec(compile(example, str(page), "exec"), names)
    assert set(names) > {"__builtins__"}


def test_every_command_shown_is_one_that_the_parser_takes():
    shown = "\n".join(text for page in PAGES for text in examples(page, "(?:sh|bash|console)"))
    commands = re.findall(r"^\s*boldscout (.*)", shown.replace("\\\n", " "), flags=re.MULTILINE)
    assert len(commands) > 8
    for words in commands:
        build_parser(positionals_required=False).parse_args(shlex.split(words, comments=True))


def test_the_tutorial(real_data, run_app, assert_valid_bids, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STUDY", str(real_data / "haxby2001"))
    shown = []
    for example in examples(ROOT / "docs" / "tutorial.md", "sh"):
        program, *words = map(os.path.expandvars, shlex.split(example))
        shown.append(Path(*words).read_text() if program == "cat" else run_app(*words).output)
    assert "peaks at" in shown[1]
    assert "house" in [line.split("\t")[1] for line in shown[2].splitlines()]
    assert "Preprocessing: up to date" in shown[3]
    report = Path("results/group.html").read_text()
    for section in ("systems", "profiles", "networks", "comparison"):
        assert f'id="objectviewing-{section}"' in report
    assert_valid_bids("results")
