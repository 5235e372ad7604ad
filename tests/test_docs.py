"""The manual's examples run, and what is generated from the code is current."""

import re
import shlex
from pathlib import Path

import boutiques
import pytest

import boldscout
from boldscout.bids_app.parser import build_parser
from scripts import gallery
from scripts.generate import generated
from tests.app.browser import open_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page, "python") and page != TUTORIAL],
    ids=lambda page: page.name,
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


def test_every_picture_is_one_that_the_gallery_redraws():
    shown = [name for page in gallery.PAGES for _, names in gallery.steps(page) for name in names]
    assert sorted(shown) == sorted(gallery.PICTURES)
    assert {path.stem for path in (ROOT / "docs" / "pictures").iterdir()} == set(shown)


@pytest.mark.slow
def test_the_tutorial(real_data, run_app, assert_valid_bids, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DATA", str(real_data))
    plan, first, second, again = (run_app(*words).output for words, _ in gallery.steps(TUTORIAL))
    assert "6 conditions" in plan
    assert "Warning" not in first
    assert "Preprocessing: up to date" in second
    assert "group level: systems, profiles" in again
    names = {}
    exec(*examples(TUTORIAL, "python"), names)
    summary = names["systems"].summary
    assert summary.region[summary.name.str.contains("face")].str.contains("fusiform").any()
    assert summary.name.str.contains("scene").any()
    with open_page(Path("results/group.html").resolve()) as page:
        assert page.locator(".findings.live").count() == 2
    assert_valid_bids("results")
