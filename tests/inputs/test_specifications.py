"""Corners of BIDS, NIfTI and others' outputs, where a plain reading gives a wrong result."""

import json

import nibabel as nib
import numpy as np
import pytest

from boldscout import StudyWarning
from boldscout.derivatives.images import write_map
from boldscout.geometry import Geometry
from boldscout.inputs import limits
from boldscout.inputs.images import grid_of
from boldscout.inputs.participants import with_column, without_missing_codes
from boldscout.preprocess.regions import read_region
from tests.inputs.builders import (
    AFFINE,
    SHAPE,
    add_preprocessed,
    add_run,
    new_study,
    noise,
    read,
    refusal,
    runs_of,
    write,
    write_image,
)

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")

RUN = "sub-01_task-a"
BOLD = f"sub-01/func/{RUN}_bold.nii.gz"
READOUT = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
OPPOSITE = READOUT | {"PhaseEncodingDirection": "j"}
SOURCE, IDENTIFIER = {"B0FieldSource": "b0"}, {"B0FieldIdentifier": "b0"}


def add_image(study, name, sidecar):
    write(study / f"{name}.json", sidecar)
    return write_image(study / f"{name}.nii", SHAPE[:3])


def rewrite(path, affine=AFFINE, unit="mm", change=lambda header: None, shape=SHAPE):
    image = nib.Nifti1Image(noise(shape), affine)
    image.header["pixdim"][4] = 2
    image.header.set_xyzt_units(unit, "sec")
    change(image.header)
    nib.Nifti1Image(image.dataobj, None, image.header).to_filename(path)
    return path


def test_each_session_gets_its_own_field_map(tmp_path):
    maps = []
    for session in ("ses-1", "ses-2"):
        new_study(tmp_path, f"sub-01_{session}_task-a", sidecar=READOUT | SOURCE)
        name = f"sub-01/{session}/fmap/sub-01_{session}_fieldmap"
        maps.append((add_image(tmp_path, name, IDENTIFIER | {"Units": "Hz"}),))
    with pytest.warns(StudyWarning, match="several sessions have the B0FieldIdentifier 'b0'"):
        assert [run.fieldmap.images for run in runs_of(tmp_path)] == maps


def test_the_readout_time_of_an_epi_comes_from_its_echo_spacing(study):
    add_run(study, RUN, sidecar=READOUT | SOURCE)
    spaced = {"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.006}
    add_image(study, "sub-01/fmap/sub-01_dir-PA_epi", spaced | IDENTIFIER)
    assert runs_of(study)[0].fieldmap.total_readout_times == pytest.approx([0.006 * 4])
    add_image(study, "sub-01/fmap/sub-01_dir-PA_epi", {"PhaseEncodingDirection": "j"} | IDENTIFIER)
    with pytest.warns(StudyWarning, match="the run's readout time is used"):
        assert runs_of(study)[0].fieldmap.total_readout_times == (0.05,)


@pytest.mark.parametrize(
    ("of_run", "of_map", "words"),
    [
        ({}, {"IntendedFor": "func/sub-01_task-x_bold.nii"}, "names no run.*task-x"),
        (SOURCE, {"B0FieldIdentifier": "B0"}, "nothing .* has the B0FieldIdentifier 'b0'"),
        ({}, IDENTIFIER, "no B0FieldSource"),
    ],
)
def test_a_link_to_nothing_is_announced(study, of_run, of_map, words):
    add_run(study, RUN, sidecar=READOUT | of_run)
    add_image(study, "sub-01/fmap/sub-01_fieldmap", of_map | {"Units": "Hz"})
    with pytest.warns(StudyWarning, match=words):
        assert runs_of(study)[0].fieldmap is None


def test_a_field_map_for_diffusion_alone_is_no_concern(study):
    add_image(study, "sub-01/fmap/sub-01_dir-PA_epi", {"IntendedFor": "dwi/sub-01_dwi.nii.gz"})
    assert runs_of(study)[0].fieldmap is None


@pytest.mark.parametrize(
    ("names", "link"),
    [
        (("fmap/sub-01_dir-AP_run-1_epi", "fmap/sub-01_dir-PA_run-2_epi"), IDENTIFIER),
        (("fmap/sub-01_dir-AP_run-1_epi", "fmap/sub-01_dir-PA_run-2_epi"), {"IntendedFor": BOLD}),
        ((f"func/{RUN}_dir-AP_sbref", f"func/{RUN}_dir-PA_sbref"), IDENTIFIER),
    ],
)
def test_an_opposed_pair_is_kept_together(study, names, link):
    add_run(study, RUN, sidecar=READOUT | SOURCE | (link if link is IDENTIFIER else {}))
    pair = tuple(
        add_image(study, f"sub-01/{name}", fields | link)
        for name, fields in zip(names, (READOUT, OPPOSITE), strict=True)
    )
    fieldmap = runs_of(study)[0].fieldmap
    assert (fieldmap.images, fieldmap.phase_encodings) == (pair, ("j-", "j"))


def test_two_runs_can_be_each_others_field_map(tmp_path):
    for name, fields in (("AP", READOUT), ("PA", OPPOSITE)):
        new_study(tmp_path, f"{RUN}_dir-{name}", sidecar=fields | SOURCE | IDENTIFIER)
    first, second = runs_of(tmp_path)
    assert first.fieldmap.images == second.fieldmap.images == (*first.images, *second.images)


def test_the_coarsest_resolution_is_told_by_its_header(study, tmp_path):
    for index, size in ((1, 1.0), (2, 2.0), (3, 0.5)):
        path = add_preprocessed(tmp_path / "prep", RUN, f"space-MNI152NLin6Asym_res-{index}")
        write_image(path, affine=np.diag([size, size, size, 1]))
    for mask in (tmp_path / "prep").rglob("*_mask.nii.gz"):
        mask.unlink()
    assert "res-2" in runs_of(study, derivatives=tmp_path / "prep")[0].images[0].name


def test_volume_timing_does_not_shift_a_preprocessed_run(study, tmp_path):
    write(study / "task-a_bold.json", {"VolumeTiming": [8 + 2 * i for i in range(20)]})
    add_preprocessed(tmp_path / "prep", RUN)
    assert runs_of(study, derivatives=tmp_path / "prep")[0].start_time == 0


def test_the_header_says_which_axis_the_slices_lie_along(study):
    add_run(study, RUN, sidecar={"SliceTiming": [0, 0.4, 0.8, 1.2, 1.6]})
    rewrite(study / BOLD, change=lambda header: header.set_dim_info(slice=1))
    assert runs_of(study)[0].slice_axis == 1


def test_chunks_are_no_runs(tmp_path):
    study = new_study(tmp_path / "study", f"{RUN}_chunk-1", f"{RUN}_chunk-2")
    for chunk in (1, 2):
        add_preprocessed(tmp_path / "prep", f"{RUN}_chunk-{chunk}")
        name = f"sub-01/{RUN}_chunk-{chunk}_contrast-a_stat-effect_statmap.nii"
        write_image(tmp_path / "maps" / name, SHAPE[:3])
    write(tmp_path / "maps/dataset_description.json", {"Name": "Maps"})
    for said in (
        refusal(study),
        refusal(study, derivatives=tmp_path / "prep"),
        refusal(tmp_path / "maps"),
    ):
        assert "one of 2 fields of view" in said
    one = write(tmp_path / "filter.json", {"bold": {"chunk": 2}})
    assert len(runs_of(study, bids_filter_file=one)) == 1


@pytest.mark.parametrize(
    ("patterns", "kept"),
    [
        ("sub-01/**/*run-2*", "13"),
        ("*_bold.nii.gz\n!*run-3*", "3"),
        ("# *run-1*\n/func\nanat/", "123"),
    ],
)
def test_bidsignore_is_read_as_gitignore(tmp_path, patterns, kept):
    new_study(tmp_path, *(f"sub-01_ses-a_task-a_run-{number}" for number in "123"))
    write(tmp_path / ".bidsignore", patterns)
    assert "".join(run.entities["run"] for run in runs_of(tmp_path)) == kept


def test_any_entity_of_pybids_may_be_in_the_filter_file(study, tmp_path):
    query = {
        "t1w": {"inv": None, "flip": None, "mt": None, "modality": None},
        "bold": {"echo": None},
    }
    assert len(runs_of(study, bids_filter_file=write(tmp_path / "filter.json", query))) == 1


@pytest.mark.parametrize("nodes", [("runLevel", "subjectLevel"), ("run", "participant")])
def test_of_two_nodes_with_the_same_names_the_subjects_is_read(tmp_path, nodes):
    write(tmp_path / "dataset_description.json", {"Name": "FitLins"})
    name = f"sub-01/{RUN}_contrast-a_stat-effect_statmap.nii"
    paths = [write_image(tmp_path / f"node-{node}" / name, SHAPE[:3]) for node in nodes]
    (effect,) = read(tmp_path).tasks[0].participants[0].effect_maps
    assert effect.image == paths[1]


def test_a_raw_run_that_is_too_large_is_refused_unread(study, monkeypatch):
    assert limits.VALUES_PER_RAW_RUN < 2**31
    monkeypatch.setattr(limits, "VALUES_PER_RAW_RUN", 1199)
    assert "it has 1,200 values; the limit is 1,199" in refusal(study)
    assert runs_of(study, ignore=["motion"])


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e-3), ("micron", 1e3)])
def test_spatial_units_are_converted(study, tmp_path, unit, factor):
    scaled = np.diag([factor, factor, factor, 1]) @ AFFINE
    rewrite(study / BOLD, scaled, unit)
    brain = grid_of(runs_of(study)[0])
    np.testing.assert_allclose(brain.affine, AFFINE, rtol=1e-6)
    region = nib.Nifti1Image((np.indices(SHAPE[:3])[0] < 2).astype(np.uint8), scaled)
    region.header.set_xyzt_units(unit)
    region.to_filename(tmp_path / "roi.nii")
    assert read_region(tmp_path / "roi.nii", brain).sum() == 30
    rewrite(study / BOLD, scaled, "mm")
    assert "which no brain image has" in refusal(study)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unit": "meter"}, "fits only mm"),
        ({"affine": np.diag([30.0, 30, 40, 1])}, "30 mm are unusual"),
        ({"change": lambda header: header.set_sform(None, 0)}, "left and right are unknown"),
        (
            {"change": lambda header: header.set_qform(AFFINE * [-1, 1, 1, 1], 1)},
            "disagree about left and right",
        ),
    ],
)
@pytest.mark.parametrize("name", [BOLD, "sub-01/anat/sub-01_T1w.nii"])
def test_a_doubtful_header_is_announced(study, name, options, words):
    (study / name).parent.mkdir(exist_ok=True)
    rewrite(study / name, shape=SHAPE if name == BOLD else SHAPE[:3], **options)
    with pytest.warns(StudyWarning, match=words):
        read(study)


@pytest.mark.parametrize(
    ("space", "code"), [("", 1), ("_space-T1w", 1), ("_space-MNI152Lin", 4), ("_space-NKI", 5)]
)
def test_outputs_name_their_space_and_their_labels(tmp_path, space, code):
    brain = Geometry(np.ones(SHAPE[:3], bool), AFFINE)
    stem = tmp_path / f"sub-01{space}_probseg"
    header = nib.load(write_map(stem, brain, np.ones((60, 2)), {}, ["motor", "visual"])).header
    assert header["sform_code"] == header["qform_code"] == code
    assert json.loads(stem.with_suffix(".json").read_text())["LabelMap"] == ["motor", "visual"]


def labelled(*rows):
    lines = (f"{4 * index}\t1\t{row}\n" for index, row in enumerate(rows, start=1))
    return "onset\tduration\tTrial_Type\tkind\n" + "".join(lines)


@pytest.mark.parametrize("second", ["task-a_run-2", "task-b"])
def test_equal_numbers_are_one_condition_and_one_category(tmp_path, second):
    new_study(tmp_path, "sub-01_task-a_run-1", events=labelled("1\t7", "2\t8", "10\t8"))
    new_study(tmp_path, f"sub-01_{second}", events=labelled("2.0\t8.0", "01\t7", "1.5\t7.00"))
    with pytest.warns(StudyWarning, match="are equal numbers"):
        (task,) = read(tmp_path, category_column="Kind", join_tasks=second == "task-b").tasks
    assert task.categories == {"1": "7", "2": "8", "10": "8", "1.5": "7"}


def test_labels_of_effect_maps_and_of_groups(tmp_path):
    write(tmp_path / "dataset_description.json", {"Name": "Maps"})
    write(tmp_path / "participants.tsv", "participant_id\tSite\nsub-01\t1\nsub-02\t1.0\n")
    for subject, names in (("01", (1, "left hand")), ("02", (1.0, "Left_Hand"))):
        for label, name in zip("ab", names, strict=True):
            stem = f"sub-{subject}/sub-{subject}_task-a_contrast-{label}_stat-effect_statmap"
            add_image(tmp_path, stem, {"Condition": name})
    with pytest.warns(StudyWarning) as caught:
        task = with_column(read(tmp_path).tasks[0], "site")
    assert task.conditions == ("1", "Left_Hand", "left hand")
    assert any("'Left_Hand' and 'left hand' are kept apart" in str(w.message) for w in caught)
    assert [person.attributes["site"] for person in task.participants] == ["1", "1"]


def test_task_labels_and_decimal_commas_that_look_alike(tmp_path):
    new_study(tmp_path, "sub-01_task-a", events=labelled("0,5\t7", "0.5\t7", "2\t7"))
    add_run(tmp_path, "sub-02_task-A", sidecar={"RepetitionTime": 2})
    with pytest.warns(StudyWarning) as caught:
        read(tmp_path)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'A' and 'a' are kept apart" in said and "'0,5' and '0.5' are kept apart" in said


def test_participants_without_their_zeros_and_with_a_code_for_missing(tmp_path):
    new_study(tmp_path, *(f"sub-0{number}_task-a" for number in (1, 2, 3)))
    write(tmp_path / "participants.tsv", "participant_id\tage\n1\t21\nSub-02\t-999\nsub-03\t35\n")
    with pytest.warns(StudyWarning, match="1 for sub-01, Sub-02 for sub-02"):
        (task,) = read(tmp_path).tasks
    with pytest.warns(StudyWarning, match="age: -999 lies far"):
        task = without_missing_codes(task, "age")
    assert [person.attributes["age"] for person in task.participants] == ["21", "n/a", "35"]
