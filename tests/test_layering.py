"""Imports run one way."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("inputs", "quality"),
    *("preprocess", "glm", "models", "evaluation", "derivatives", "simulate"),
    *("plotting", "imaging", "reports", "workflows", "bids_app"),
]
# An estimator's `save` needs the archive, and loading a run yields the GLM's `Run`.
EXCEPTIONS = {
    ("models/base.py", "boldscout.derivatives.saved_models"),
    ("preprocess/series.py", "boldscout.glm.run.Run"),
}
ONLY_IN = {"nipype": "workflows", "argparse": "bids_app", "bids": "inputs"}


def imports_of(layer):
    folder = ROOT / layer if (ROOT / layer).is_dir() else ROOT / "boldscout" / layer
    for path in folder.rglob("*.py"):
        name = path.relative_to(folder.parent).as_posix()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                yield from ((name, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_folder_has_a_layer():
    folders = {path.parent.name for path in ROOT.glob("boldscout/*/__init__.py")}
    assert folders | {"workflows", "bids_app"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    later = tuple(f"boldscout.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    found = set(imports_of(layer))
    assert found
    assert {pair for pair in found if pair[1].startswith(later)} <= EXCEPTIONS
    assert not {pair for pair in found if ONLY_IN.get(pair[1].split(".")[0], layer) != layer}
