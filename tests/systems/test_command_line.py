import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import boldscout
from boldscout.derivatives.names import label

pytestmark = pytest.mark.slow

QUICK = ("--n-restarts", 2, "--n-permutations", 0, "--reproducibility", "none")


def test_categories_are_learned_and_a_saved_model_maps_people(small_study, run_app, tmp_path):
    out = tmp_path / "out"
    prefix = out / "group" / "task-images_desc-systems_"

    def labels():
        return np.array(
            [nib.load(path).dataobj for path in sorted(out.rglob("*systems_dseg.nii.gz"))]
        )

    run_app(small_study, out, "group", "--stimulus-clusters", *QUICK)
    clusters = pd.read_csv(f"{prefix}stimuli.tsv", sep="\t").cluster
    assert clusters.value_counts().tolist() == [2, 2, 2]
    fitted, saved = labels(), shutil.copy(f"{prefix}model.npz", tmp_path)

    run_app(small_study, out, "group", "--systems-model", saved, *QUICK)
    assert not json.loads(prefix.with_name(f"{prefix.name}model.json").read_text())[
        "FittedToThisStudy"
    ]
    assert np.mean(labels()[fitted > 0] == fitted[fitted > 0]) > 0.97


def test_a_fixed_number_is_fitted_and_recorded_with_its_maps(small_study, run_app, tmp_path):
    out = tmp_path / "out"
    run_app(small_study, out, "group", "--n-components", 4, *QUICK)
    model = boldscout.load(out / "group" / "task-images_desc-systems_model.npz")
    assert model.n_systems_ == 4
    axes = pd.read_csv(out / "group" / "task-images_desc-systems_axes.tsv", sep="\t")
    assert list(axes) == ["index", "name", "reliability", *model.conditions_]
    assert_allclose(axes.iloc[:, 3:], model.axes_, atol=1e-6)

    def image(ending):
        return next((out / "sub-01").rglob(f"*{ending}.nii.gz"))

    mask = nib.load(image("desc-responsive_mask")).get_fdata() > 0
    response = image(f"contrast-{label(model.conditions_[1])}_stat-effect_desc-systems_statmap")
    assert_allclose(nib.load(response).get_fdata()[mask], model.responses_[0][:, 1], rtol=1e-6)
    scores = nib.load(image("desc-systemsAxes_statmap")).get_fdata()[mask]
    assert_allclose(scores, model.axis_scores_[0], rtol=1e-6)
    assert f"α in force was {model.alpha_:.0f}" in (out / "group.html").read_text()
    assert '"tempering"' in (out / "logs" / "decisions.json").read_text()
