"""`--analysis systems --as-published`."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boldscout

QUICK = ("--n-restarts", 2, "--n-permutations", 20)
NO_REFITS = ("--reproducibility", "none")


def methods(out):
    return " ".join((out / "logs" / "CITATION.md").read_text().split())


@pytest.mark.slow
def test_the_published_model_and_then_the_default(
    small_study, run_app, assert_valid_bids, tmp_path
):
    out = tmp_path / "out"
    published = ("--as-published", "--stimulus-clusters", "--beta-prior", 2, 2)
    run_app(small_study, out, "group", *published, *QUICK, "--reproducibility", "runs")
    prefix = out / "group" / "task-images_desc-systems_"
    model = boldscout.load(f"{prefix}model.npz")
    assert (model.published, tuple(model.beta_prior)) == (True, (2, 2))
    stimuli = pd.read_csv(f"{prefix}stimuli.tsv", sep="\t")
    assert stimuli.cluster.value_counts().tolist() == [2, 2, 2]
    assert_allclose(stimuli.iloc[:, 2:], model.stimulus_probabilities_, atol=1e-6)

    def image(ending):
        return nib.load(next((out / "sub-01").rglob(f"*{ending}.nii.gz"))).get_fdata()

    mask = image("desc-responsive_mask") > 0
    assert_allclose(image("systemsActivation_statmap")[mask], model.activations_[0], rtol=1e-6)
    assert_allclose(image("systemsAmplitude_statmap")[mask], model.amplitudes_[0], rtol=1e-6)
    for words in ("Bayesian model of Lashkari et al. (2012)", "Beta(2, 2)", "ν = 100", "NIPS 23"):
        assert words in methods(out)
    assert "departures" not in methods(out)
    assert '"beta_prior"' in (out / "logs" / "decisions.json").read_text()
    assert_valid_bids(out)

    fitted, saved = image("systems_dseg")[mask], shutil.copy(f"{prefix}model.npz", tmp_path)
    run_app(small_study, out, "group", "--systems-model", saved, *QUICK, *NO_REFITS)
    assert np.mean(image("systems_dseg")[mask] == fitted) > 0.9

    run_app(small_study, out, "group", "--response", "graded", *QUICK, *NO_REFITS)
    assert "departures from Lashkari et al. (2012) were: graded responses" in methods(out)
    assert not json.loads((out / "group" / f"{prefix.name}model.json").read_text())["Published"]
    assert not list((out / "sub-01").rglob("*systemsAmplitude*"))


@pytest.mark.slow
def test_effect_maps_stand_in_for_time_series(real_data, run_app, tmp_path):
    run_app(real_data / "animals", tmp_path / "out", "group", "--as-published", *QUICK, *NO_REFITS)
    assert "Effect maps stood in" in methods(tmp_path / "out")
    model = boldscout.load(next((tmp_path / "out" / "group").glob("*systems_model.npz")))
    assert model.n_systems_ > 1
    assert model.hrf_ is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--beta-prior", 1, 5), "Add --as-published"),
        (("--as-published", "--beta-prior", 1), "takes two numbers"),
        (("--as-published", "--response", "graded"), "is binary"),
    ],
)
def test_flags_that_do_not_fit_are_refused(small_study, run_app, tmp_path, flags, message):
    outcome = run_app(small_study, tmp_path / "out", "group", *flags, status=2)
    assert message in " ".join(outcome.output.split())
