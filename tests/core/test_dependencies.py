"""A step depends on its own code and its packages' versions, and on nothing else."""

import ast
import sys
from types import SimpleNamespace

import pytest
import sklearn

from boldscout.workflows.engine import dependencies
from boldscout.workflows.engine.dependencies import code_digest

PREPROCESSING = "boldscout.workflows.stages.preprocess.raw_steps"
EFFECTS = "boldscout.workflows.stages.effects.steps"
PROFILES = "boldscout.workflows.analyses.profiles.steps"
PAGE = "boldscout.workflows.stages.report_page"
SECTION = "boldscout.workflows.analyses.profiles.section"
MODULES = (PREPROCESSING, EFFECTS, PROFILES, PAGE, SECTION)


def outdated_by(monkeypatch, function, changed):
    """The modules whose digests change when `function` answers otherwise for one thing."""
    before = {module: code_digest.__wrapped__(module) for module in MODULES}
    real = getattr(dependencies, function)
    monkeypatch.setattr(
        dependencies, function, lambda key: "new" if str(key).endswith(changed) else real(key)
    )
    return {module for module in MODULES if code_digest.__wrapped__(module) != before[module]}


@pytest.mark.parametrize(
    ("file", "outdated", "current"),
    [
        ("plotting/style.py", {SECTION}, {PREPROCESSING, EFFECTS, PROFILES}),
        ("templates/page.css", {PAGE}, {PREPROCESSING, EFFECTS, PROFILES}),
        ("preprocess/motion.py", {PREPROCESSING}, {PROFILES}),
        ("mixture/chunk.h", {PROFILES}, {PREPROCESSING, EFFECTS}),
        ("profiles/_bessel.pyx", {PROFILES}, {PREPROCESSING, EFFECTS}),
        ("glm/autoregression.py", {EFFECTS}, {PREPROCESSING}),
    ],
)
def test_an_edit_outdates_only_what_runs_the_file(monkeypatch, file, outdated, current):
    found = outdated_by(monkeypatch, "_checksum", file)
    assert outdated <= found and not current & found


@pytest.mark.parametrize(
    ("package", "outdated", "current"),
    [("niimath", PREPROCESSING, PROFILES), ("matplotlib", PAGE, PREPROCESSING)],
)
def test_an_upgrade_outdates_only_what_imports_the_package(monkeypatch, package, outdated, current):
    found = outdated_by(monkeypatch, "_version", package)
    assert outdated in found and current not in found


def test_no_step_that_computes_imports_a_figure_or_a_flag():
    folder = dependencies._WORKFLOWS
    steps = {path for path in folder.rglob("*.py") if "@writes(" in path.read_text()}
    steps |= set(folder.rglob("*steps.py"))
    assert len(steps) > 5
    for path in steps:
        module = ".".join(path.relative_to(folder).with_suffix("").parts)
        files, packages = dependencies.dependencies(f"boldscout.workflows.{module}")
        assert not {file.parent.name for file in files} & {"plotting", "flags"}, module
        assert "matplotlib" not in packages, module


def parsed_imports(statements):
    for node in statements:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for block in ("body", "orelse", "finalbody", "handlers", "cases"):
                yield from parsed_imports(getattr(node, block, []))


def test_the_imports_that_are_found_are_those_that_python_parses():
    for path in [*dependencies._LIBRARY.rglob("*.py"), *dependencies._WORKFLOWS.rglob("*.py")]:
        source = path.read_text()
        assert {*dependencies._imports(source)} == {*parsed_imports(ast.parse(source).body)}, path


def test_a_package_is_found_under_the_name_it_was_installed_with():
    assert dependencies._version("sklearn") == [sklearn.__version__]


def test_a_user_s_own_step_may_have_relative_imports(tmp_path, monkeypatch):
    path = tmp_path / "steps.py"
    path.write_text("import numpy\nfrom . import helpers\nfrom .tables import read\n")
    monkeypatch.setitem(sys.modules, "lab.steps", SimpleNamespace(__file__=str(path)))
    assert dependencies.dependencies("lab.steps") == ({path}, {"numpy"})
    assert code_digest.__wrapped__("lab.steps")
