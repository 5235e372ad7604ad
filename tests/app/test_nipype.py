"""boldscout inside people's own Nipype workflows."""

import itertools
import pickle
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Function, MapNode, Node, Workflow
from traits.api import TraitError

import boldscout
from boldscout import interfaces
from boldscout.errors import InputError
from boldscout.simulate.study import TINY, simulate_study
from boldscout.workflows import init_boldscout_wf
from boldscout.workflows.registry import ANALYSES
from tests.app.running import checksums


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return simulate_study(tmp_path_factory.mktemp("own") / "study", **TINY, preprocessed=True)


def count_voxels(mask):
    import nibabel

    return int(nibabel.load(mask).get_fdata().sum())


def same(value):
    return value


def test_the_glm_in_a_plain_workflow(study, tmp_path):
    glm = Node(interfaces.FitGLM(bids_dir=study, output_dir=tmp_path / "out", mask_p=1e-3), "glm")
    glm.inputs.derivatives = study / "derivatives" / "fmriprep"
    glm.inputs.skip_bids_validation = True
    count = MapNode(Function(["mask"], ["n_voxels"], count_voxels), ["mask"], "count")
    workflow = Workflow("own", str(tmp_path))
    workflow.connect(glm, "responsive_masks", count, "mask")
    done = {node.name: node.result.outputs for node in workflow.run()}
    masks = sorted(tmp_path.glob("out/sub-*/func/*desc-responsive_mask.nii.gz"))
    assert done["count"].n_voxels == [np.count_nonzero(nib.load(m).dataobj) for m in masks]
    assert len(masks) == 2 and min(done["count"].n_voxels) > 50
    assert not list(tmp_path.glob("out/*.html")) and not (tmp_path / "out" / "group").exists()


@pytest.mark.slow
def test_the_whole_run_nests_and_gives_the_bytes_of_the_command(study, run_app, tmp_path):
    derivatives = study / "derivatives" / "fmriprep"
    inner = init_boldscout_wf(
        None,
        tmp_path / "nested",
        derivatives=derivatives,
        analysis="profiles",
        n_components=[3],
        n_permutations=0,
        skip_bids_validation=True,
    )
    before = Node(Function(["value"], ["study"], same), "before")
    before.inputs.value = str(study)
    after = Node(Function(["value"], ["models"], same), "after")
    outer = Workflow("outer", str(tmp_path))
    outer.connect(before, "study", inner, "inputnode.bids_dir")
    outer.connect(inner, "outputnode.profiles_models", after, "value")
    done = {node.name: node.result.outputs for node in outer.run("MultiProc", {"n_procs": 1})}
    (model,) = done["after"].models
    assert len(boldscout.load(model).profiles_) == 3

    config = tmp_path / "nested" / "logs" / "config.toml"
    again = shutil.copytree(tmp_path / "nested", tmp_path / "command")
    output = run_app(study, again, "--config-file", config, "--write-graph").output
    assert "steps" not in output.partition("Participant reports")[0]
    assert "Group analyses: up to date" in output
    assert checksums(again) == checksums(tmp_path / "nested")
    assert (tmp_path / "nested" / "group.html").exists()

    drawn = (again / "logs" / "graphs" / "boldscout.dot").read_text()
    products = ["sub-02_task-images_preprocess", "sub-02_task-images_effects"]
    products += ["group_task-images_profiles", "group_report"]
    for source, target in itertools.pairwise(products):
        assert f'ltail="cluster_{source}", lhead="cluster_{target}"' in drawn


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_has_an_interface_with_its_own_typed_ports(name, tmp_path):
    interface = getattr(interfaces, name.title())(output_dir=tmp_path)
    assert ("low_pass" in interface.inputs.trait_names()) == (name == "networks")
    assert "summaries" in interface.help(returnhelp=True)
    assert Path(pickle.loads(pickle.dumps(interface)).inputs.output_dir) == tmp_path
    for port, value in {"mask_p": "small", "hrf_model": "flat", "mask": tmp_path / "no"}.items():
        with pytest.raises(TraitError):
            setattr(interface.inputs, port, value)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mask_pp": 0.1}, "did you mean mask_p"),
        ({"mask_p": 2}, "not a probability"),
        ({"analysis": ["system"]}, "not one of"),
        ({"dry_run": True}, "only the command line"),
    ],
)
def test_a_bad_setting_is_refused_when_the_workflow_is_built(settings, cause):
    with pytest.raises(InputError, match=cause):
        init_boldscout_wf(None, None, **settings)
