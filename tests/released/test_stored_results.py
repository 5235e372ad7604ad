"""An earlier release's output folder can be reported on and rerun, and no output name is lost."""

import shutil
from pathlib import Path

import pytest

import boldscout
from boldscout.simulate.study import TINY, simulate_study
from tests.app.running import checksums
from tests.released.make_fixture import STUDY

ANALYSES = ("systems", "profiles", "ica", "networks", "sources", "blobs")


def names_in(folder):
    """But for the figures, whose names and number follow what was found."""
    names = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    return {name for name in names if not name.startswith((".cache", "figures"))}


def test_it_opens_as_tables_images_and_models(release):
    results = boldscout.open_results(release / "results")
    assert set(results) == {"preprocess", "effects", *ANALYSES}
    for name in ANALYSES:
        labels = results[name].images["sub-01_dseg"].get_fdata()
        assert 0 < labels.max() <= results[name].summary["index"].max()
        assert results[name].model.analysis == name
    assert results["systems"].plot().axes and results["blobs"].plot("sub-02").axes
    assert "sub-02_contrast-faces01_stat-effect_statmap" in results["effects"].images
    with pytest.raises(boldscout.InputError, match="holds the tasks images"):
        boldscout.open_results(release / "results", task="rest")


@pytest.mark.slow
def test_its_reports_can_be_remade(release, run_app, tmp_path):
    results = shutil.copytree(release / "results", tmp_path / "results")
    (results / "group.html").unlink(missing_ok=True)
    run_app(tmp_path / "gone", results, "group", "--reports-only", "--participant-label", "01")
    page = (results / "group.html").read_text()
    assert [name for name in ANALYSES if f'id="images-{name}"' not in page] == []
    assert 'id="images-effects"' in (results / "sub-01.html").read_text()
    assert checksums(results) == checksums(release / "results")


@pytest.mark.slow
def test_its_config_reruns_in_its_folder_and_writes_every_name_again(release, run_app, tmp_path):
    study = release / "study"
    if not study.exists():
        study = simulate_study(tmp_path / "study", **STUDY)
    results = shutil.copytree(release / "results", tmp_path / "results")
    config = results / "logs" / "config.toml"
    output = run_app(study, results, "--config-file", config, "--skip-bids-validation").output
    assert "up to date" not in output and "Not used" not in output
    assert names_in(release / "results") - names_in(results) == set()


@pytest.mark.slow
def test_raw_runs_keep_their_output_names(run_app, tmp_path):
    options = {"subjects": 1, "anatomy": True, "fieldmap": "phasediff", "conditions": 3}
    study = simulate_study(tmp_path / "study", **TINY | options)
    run_app(study, tmp_path / "out", "participant", "--skip-bids-validation")
    pinned = Path(__file__).with_name("raw_output_names.txt").read_text().split()
    assert set(pinned) - names_in(tmp_path / "out") == set()
