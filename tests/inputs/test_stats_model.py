import copy

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

from benchmarks import designs_data as data
from boldscout.bids_app.options import parse
from boldscout.inputs.study import Modulation
from tests.inputs.builders import add_run, events_text, new_study, read, refusal, write
from tests.inputs.outputs import effect_images

NODE = {
    "Level": "Run",
    "Name": "run",
    "GroupBy": ["run", "subject"],
    "Transformations": {
        "Transformer": "pybids-transforms-v1",
        "Instructions": [
            {"Name": "Factor", "Input": ["trial_type"]},
            {"Name": "Demean", "Input": ["gain"]},
            {"Name": "Convolve", "Input": ["trial_type.*", "gain"], "Model": "spm"},
        ],
    },
    "Model": {"Type": "glm", "X": [1, "trial_type.*", "gain"]},
    "Contrasts": [
        {
            "Name": "go_vs_stop",
            "ConditionList": ["trial_type.go", "trial_type.stop"],
            "Weights": ["1/2", -0.5],
            "Test": "t",
        }
    ],
    "DummyContrasts": {"Contrasts": ["gain"], "Test": "t"},
}
EVENTS = events_text(trial_type="go stop go n/a", gain="1 2 6 n/a", level="1 2 n/a 2")


def model_file(folder, change=None, **fields):
    node = copy.deepcopy(NODE)
    if change:
        change(node)
    return write(folder / "model.json", {"Name": "m", "Nodes": [node]} | fields)


def steps(node):
    return node["Transformations"]["Instructions"]


def test_a_models_design_and_contrasts(study, tmp_path):
    add_run(study, "sub-01_task-a", EVENTS.replace("trial_type", "Trial Type"))
    new_study(study, "sub-01_task-b")
    (task,) = read(study, model=model_file(tmp_path, Input={"task": "a"})).tasks
    assert task.conditions == ("gain", "trial_type.go", "trial_type.stop")
    assert task.runs[0].modulations[-1] == Modulation(6, 1, "gain", 3)
    weights = {"trial_type.go": 0.5, "trial_type.stop": -0.5}
    assert task.contrasts == {"gain": {"gain": 1}, "go_vs_stop": weights}


def test_products_numeric_factors_and_the_hrf_field(study, tmp_path):
    def change(node):
        steps(node)[1:] = [
            {"Name": "Product", "Input": ["trial_type.go", "gain"], "Output": "go_gain"},
            {"Name": "Factor", "Input": "level"},
        ]
        names = ["level.1", "level.2", "go_gain"]
        node["Model"] |= {"X": names, "HRF": {"Variables": names, "Model": "spm"}}
        del node["Contrasts"], node["DummyContrasts"]

    add_run(study, "sub-01_task-a", EVENTS)
    (task,) = read(study, model=model_file(tmp_path, change)).tasks
    assert task.conditions == ("go_gain", "level.1", "level.2")
    assert [part.amplitude for part in task.runs[0].modulations] == [1, 6]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda node: steps(node)[2].update(Model="fir"), "the HRF 'fir'"),
        (lambda node: steps(node)[2].update(Derivative=True), "cannot honour Derivative"),
        (lambda node: steps(node)[1].update(Name="Lag"), "transformation Lag"),
        (lambda node: steps(node)[1].update(Name="Wobble"), "transformation Wobble"),
        (lambda node: steps(node)[1].update(Input="gian"), "'gian'"),
        (lambda node: steps(node).reverse(), "Demean changes 'gain' after Convolve"),
        (lambda node: node["Model"]["X"].append("level"), "'level', which is not convolved"),
        (lambda node: node["Model"]["X"].append("trial_type.wait"), "'trial_type.wait' of its X"),
        (lambda node: node["Model"].update(Formula="a ~ b"), "cannot honour Formula"),
        (lambda node: node["Model"].update(Options={"Mask": {"a": 1}}), "cannot honour Mask"),
        (lambda node: node["Contrasts"][0].update(Test="F"), "'go_vs_stop' asks for the test 'F'"),
        (lambda node: node["Contrasts"][0].update(Weights=[1]), "'go_vs_stop' has the weights"),
        (lambda node: node["Contrasts"][0]["ConditionList"].__setitem__(0, "x"), "needs 'x'"),
        (lambda node: node.update(Level="Subject"), 'have 0 with "Level": "Run"'),
    ],
)
def test_what_cannot_be_honoured_is_named(study, tmp_path, change, words):
    add_run(study, "sub-01_task-a", EVENTS)
    message = refusal(study, model=model_file(tmp_path, change), confounds=["none"])
    assert words in message
    assert "model.json" in message


def test_a_model_and_flags_cannot_both_define_conditions(study, tmp_path):
    assert "--modulators cannot" in refusal(study, model=model_file(tmp_path), modulators=["gain"])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", (("trans_x",), "canonical", 0.01)),
        ("--confounds motion --hrf-model learned", (("trans_x", "motion"), "learned", 0.01)),
        ("--confounds none --high-pass 0.0078125", (("none",), "canonical", 1 / 128)),
    ],
)
def test_a_flag_that_is_given_holds_against_the_model(study, tmp_path, flags, expected):
    def change(node):
        node["Model"]["X"].append("trans_x")
        node["Model"]["Options"] = {"HighPassFilterCutoffHz": 0.01}

    words = [study, tmp_path / "out", "group", "--model", model_file(tmp_path, change)]
    settings, _ = parse([*map(str, words), *flags.split()])
    assert (settings.confounds, settings.hrf_model, settings.high_pass) == expected


@pytest.mark.filterwarnings("ignore")
def test_effects_agree_with_nilearns(run_app, tmp_path):
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.uniform(5, 12, 40)).round(2)
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "gain": rng.integers(5, 40, 40)})
    events["trial_type"] = rng.permutation(["go", "stop"] * 20)
    study = new_study(tmp_path / "s", "sub-01_task-a", events=events.to_csv(sep="\t", index=False))
    data.fill(study, modulators=["gain"])
    bold = nib.load(next(study.rglob("*_bold.nii.gz"))).get_fdata()[data.BRAIN].T
    centred = events.assign(trial_type="gain", modulation=events["gain"] - events["gain"].mean())
    design = make_first_level_design_matrix(
        2.0 * np.arange(len(bold)),
        pd.concat([events.assign(modulation=1), centred]).drop(columns="gain"),
        hrf_model="spm",
        high_pass=1 / 128,
    )
    theirs = np.linalg.lstsq(design, 100 * bold / bold.mean(axis=0))[0]
    theirs = dict(zip(design, theirs, strict=True))
    by_flags = ("--modulators", "gain", "--hrf-model", "canonical")
    for number, flags in enumerate([by_flags, ("--model", model_file(tmp_path))]):
        out = tmp_path / f"out{number}"
        run_app(study, out, "participant", "--skip-bids-validation", *flags, *data.AS_THEY_ARE)
        for name, image in effect_images(out, "01").items():
            expected = theirs[name.removeprefix("trial_type.")]
            error = image.get_fdata()[data.BRAIN] - expected
            assert np.linalg.norm(error) < 0.03 * np.linalg.norm(expected)
    (path,) = out.glob("sub-01/func/*contrast-goVsStop_stat-effect_statmap.nii.gz")
    expected = (theirs["go"] - theirs["stop"]) / 2
    np.testing.assert_allclose(nib.load(path).get_fdata()[data.BRAIN], expected, atol=0.05)
    assert list(out.rglob("*contrast-gain_stat-t_statmap.nii.gz"))
