import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy

from boldscout import InputError
from boldscout.inputs.confounds import MOTION_COLUMNS, marked_dummy_scans, read_confounds
from boldscout.inputs.study import BoldRun
from tests.inputs.builders import write, write_image

N_VOLUMES = 60
SIGNALS = (*MOTION_COLUMNS, "csf", "white_matter", "global_signal")
MASKS = {f"a_comp_cor_0{i}": mask for i, mask in enumerate(["combined"] * 2 + ["WM", "CSF"])}


def save(table, run):
    table.to_csv(run.confounds, sep="\t", index=False, na_rep="n/a")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    names = [*SIGNALS, *MASKS, "t_comp_cor_00", "cosine00", "cosine01", "aroma_motion_03"]
    columns = {name: pd.Series(rng.normal(size=N_VOLUMES)) for name in names}
    for name in SIGNALS:
        columns[f"{name}_derivative1"] = columns[name].diff()
        columns[f"{name}_power2"] = columns[name] ** 2
        columns[f"{name}_derivative1_power2"] = columns[name].diff() ** 2
    volumes = np.arange(N_VOLUMES)
    columns["framewise_displacement"] = np.r_[np.nan, np.isin(volumes, [10, 13, 57])[1:] + 0.1]
    columns["std_dvars"] = np.r_[np.nan, (volumes == 30)[1:] + 1.0]
    columns["non_steady_state_outlier00"] = (volumes == 0).astype(float)
    return pd.DataFrame(columns)


@pytest.fixture
def run(tmp_path, table):
    image = tmp_path / "sub-1_task-a_space-T1w_desc-preproc_bold.nii.gz"
    path = tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv"
    run = BoldRun({}, (write_image(image, (2, 2, 2, N_VOLUMES)),), 2.0, confounds=path)
    about = {name: {"Mask": mask} for name, mask in MASKS.items()}
    write(path.with_suffix(".json"), about | {"t_comp_cor_00": {"Method": "tCompCor"}})
    save(table, run)
    return run


def assert_agree(ours, theirs, kept_volumes):
    spikes = ours.loc[:, ours.isin([0, 1]).all()]
    np.testing.assert_array_equal(np.flatnonzero(spikes.sum(axis=1) == 0), kept_volumes)
    assert set(ours) - set(spikes) == set(theirs)
    np.testing.assert_allclose(ours[list(theirs)], theirs - theirs.mean(), atol=1e-12)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("preset", ["simple", "scrubbing", "compcor"])
def test_presets_agree_with_nilearn(run, preset):
    theirs = load_confounds_strategy(str(run.images[0]), preset)
    assert_agree(read_confounds(run, [preset]), *theirs)


@pytest.mark.parametrize(
    ("ours", "strategy", "options"),
    [
        (["motion"], ["motion"], {"motion": "basic"}),
        (["motion:derivatives"], ["motion"], {"motion": "derivatives"}),
        (["wm_csf:power2", "global_signal"], ["wm_csf", "global_signal"], {"wm_csf": "power2"}),
        (["compcor:temporal"], ["high_pass", "compcor"], {"compcor": "temporal"}),
        (["compcor:anat_separated"], ["high_pass", "compcor"], {"compcor": "anat_separated"}),
        (["ica_aroma"], ["high_pass", "wm_csf", "ica_aroma"], {"ica_aroma": "basic"}),
    ],
)
def test_strategies_agree_with_nilearn(run, ours, strategy, options):
    theirs = load_confounds(str(run.images[0]), strategy, **options)
    assert_agree(read_confounds(run, ours), *theirs)


def test_expansions_are_computed_if_the_table_lacks_them(run, table):
    listed = read_confounds(run, ["motion:full"])
    save(table[[*MOTION_COLUMNS, "non_steady_state_outlier00"]], run)
    pd.testing.assert_frame_equal(read_confounds(run, ["motion:full"]), listed)


def test_dummy_scans_are_marked_in_any_letter_case(run, table):
    save(table.rename(columns=str.upper), run)
    assert marked_dummy_scans(read_confounds(run, ["none"])) == 1


def test_none_column_names_and_wildcards(run):
    assert list(read_confounds(run, ["none"])) == ["non_steady_state_outlier00"]
    chosen = read_confounds(run, ["framewise_displacement", "a_comp_cor_0[01]", "a_comp_cor_00"])
    assert list(chosen)[1:] == ["framewise_displacement", "a_comp_cor_00", "a_comp_cor_01"]
    assert not chosen.isna().any(axis=None)


def test_a_table_saved_by_a_spreadsheet(run, table):
    clean = read_confounds(run, ["simple"])
    table.rename(columns=str.upper).to_csv(run.confounds, sep=";", decimal=",", encoding="utf-16")
    np.testing.assert_array_equal(read_confounds(run, ["simple"]), clean)


def test_runs_without_motion_or_without_a_table(run, table):
    save(table[["global_signal"]], run)
    assert read_confounds(run, ["motion"]).shape == (N_VOLUMES, 0)
    assert read_confounds(BoldRun({}, run.images, 2.0), ["motion"]).shape == (N_VOLUMES, 0)


def test_mistakes_are_named(run, table):
    with pytest.raises(InputError, match=r"no column 'moton'.*choose from none, simple"):
        read_confounds(run, ["moton"])
    with pytest.raises(InputError, match="Choose from motion:basic"):
        read_confounds(run, ["motion:24"])
    table.loc[7, "rot_x"] = np.nan
    save(table, run)
    with pytest.raises(InputError, match="line 9 has no value for rot_x"):
        read_confounds(run, ["motion"])
