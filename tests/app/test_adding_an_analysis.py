"""An analysis is one folder and one line of the registry."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import boldscout.bids_app
import boldscout.workflows
from tests.app.running import run_process
from tests.inputs.builders import SHAPE, write

FOLDER = {
    "__init__.py": "",
    "spec.py": """
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags import values
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.flags.declaration import flag, flag_group

@flag_group("Toy")
class ToySettings(RunSettings):
    toy_factor: int = flag(1, "multiplies the number of participants", "N", values.count)

SPEC = Analysis("toy", min_conditions=1, settings=ToySettings)
""",
    "graph.py": """
from boldscout.derivatives.names import group_file
from boldscout.derivatives.tables import write_json
from boldscout.workflows.engine.graph import Graph

def init_group_wf(task, settings):
    graph = Graph("toy")
    answer = len(task.participants) * settings.toy_factor
    graph.publish(graph.step("write", write, mem_gb=0.1, task=task.name, answer=answer))
    graph.describe("People were counted.")
    graph.decide("factor", settings.toy_factor)
    return graph

def write(out, *, task: str, answer: int):
    write_json(group_file(out, task, "desc-toy_answer.json"), {"Answer": answer})
""",
    "section.py": """
from boldscout.derivatives.names import group_file
from boldscout.derivatives.tables import read_json
from boldscout.reports.blocks import Paragraph, Section

def build(root, task):
    answer = read_json(group_file(root, task.name, "desc-toy_answer.json"))["Answer"]
    return Section("A toy", [Paragraph(f"The answer is {answer}.")])
""",
}


def copy_with_a_toy(folder):
    package = folder / "boldscout"
    shutil.copytree(Path(boldscout.workflows.__file__).parent, package / "workflows")
    for path in [*Path(boldscout.__file__).parent.iterdir(), Path(boldscout.bids_app.__path__[0])]:
        if not (package / path.name).exists():
            (package / path.name).symlink_to(path)
    for name, text in FOLDER.items():
        write(package / "workflows" / "analyses" / "toy" / name, text)
    registry = package / "workflows" / "registry.py"
    registry.write_text(
        registry.read_text().replace('    "blobs",\n', '    "blobs",\n    "toy",\n')
    )


@pytest.mark.slow
def test_a_toy_analysis_with_a_flag_of_its_own(tmp_path):
    copy_with_a_toy(tmp_path)
    write(tmp_path / "in/dataset_description.json", {"Name": "Maps", "DatasetType": "derivative"})
    for index, name in enumerate(["01a", "01b", "02a", "02b"]):
        stem = f"in/sub-{name[:2]}/sub-{name[:2]}_task-a_contrast-{name[2]}_stat-effect_statmap"
        image = np.random.default_rng(index).normal(size=SHAPE[:3]).astype(np.float32)
        (tmp_path / stem).parent.mkdir(exist_ok=True)
        nib.save(nib.Nifti1Image(image, np.diag([3.0, 3, 3, 1])), tmp_path / f"{stem}.nii")

    def boldscout_command(*words):
        return run_process("in", "out", "group", "--toy-factor", 21, *words, cwd=tmp_path)

    assert "Toy:\n  --toy-factor N" in boldscout_command("--help")
    idle = boldscout_command("--analysis", "profiles", "--dry-run")
    assert "Not used: --toy-factor, which only --analysis toy takes." in idle
    boldscout_command("--analysis", "toy")
    assert "The answer is 42." in (tmp_path / "out" / "group.html").read_text()
    logs = tmp_path / "out" / "logs"
    assert "People were counted." in (logs / "CITATION.md").read_text()
    assert "toy_factor = 21" in (logs / "config.toml").read_text()
    decisions = json.loads((logs / "decisions.json").read_text())["decisions"]
    assert [(d["name"], d["value"]) for d in decisions if d["product"] == "toy"] == [("factor", 21)]
