"""Plans for twelve public studies. Their images are empty, so opening one would fail."""

import pytest

from boldscout.inputs.plan import describe
from tests.inputs.builders import read, refusal

pytestmark = pytest.mark.filterwarnings("ignore::boldscout.errors.StudyWarning")

DRY_RUN = {"open_images": False, "min_conditions": 2}
NETWORKS = {"needs_events": False}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("7t_trt", NETWORKS, ["22 participants, 132 runs, no events", "field map (phasediff)"]),
        ("ds000001-fmriprep", NETWORKS, ["4 participants, 12 runs", "space MNI152NLin2009cAsym"]),
        (
            "ds000117",
            {"condition_column": "stim_file", "category_column": "stim_type"},
            ["16 participants, 144 runs", "func/f001.bmp", "Categories: FAMOUS"],
        ),
        ("ds001", {}, ["16 participants, 48 runs, 4 conditions"]),
        ("ds002", {}, ["task-mixedeventrelatedprobe: 17 participants, 34 runs, 2 conditions"]),
        ("ds005", {"condition_column": "gain"}, ["16 participants, 48 runs, 16 conditions"]),
        ("ds105", {}, ["6 participants, 71 runs, 8 conditions", "sub-5: 11 runs, T1w"]),
        ("ds107", {}, ["49 participants, 98 runs, 4 conditions", "Consonant strings"]),
        ("ds113b", {}, ["20 participants, 156 runs, 5 conditions", "no T1w"]),
        ("ds114", {}, ["task-fingerfootlips: 10 participants, 20 runs, 3", "task-linebisection"]),
        ("ds210", NETWORKS, ["task-cuedSGT: 15 participants, 60 runs", "TR 3 s, 3 echoes"]),
    ],
)
def test_plans(layouts, name, options, expected):
    plan = describe(read(layouts / name, **DRY_RUN | options))
    assert [words for words in expected if words not in plan] == []


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("7t_trt", "--analysis networks"),
        ("ds000001-fmriprep", "this folder as --derivatives"),
        ("ds000117", "--condition-column from: stim_type (3 values)"),
        ("ds005", "--condition-column from: gain (16 values), loss (16 values)"),
        ("ds210", "task cuedSGT has no events file"),
        ("volume_timing", "VolumeTiming is uneven"),
    ],
)
def test_refusals_with_default_flags(layouts, name, words):
    assert words in refusal(layouts / name, **DRY_RUN)


def test_a_raw_study_with_its_derivatives(layouts):
    options = DRY_RUN | {"derivatives": layouts / "ds000001-fmriprep"}
    assert "--participant-label 10 11 13 16" in refusal(layouts / "ds001", **options)
    plan = describe(read(layouts / "ds001", participant_label=["10", "16"], **options))
    assert "2 participants, 6 runs, 4 conditions" in plan
