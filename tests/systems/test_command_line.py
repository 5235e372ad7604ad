import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd


def test_categories_are_learned_and_a_saved_model_maps_people(small_study, run_app, tmp_path):
    out, quick = tmp_path / "out", ("--n-restarts", 2, "--n-permutations", 20)
    prefix = out / "group" / "task-images_desc-systems_"

    def labels():
        return np.array(
            [nib.load(path).dataobj for path in sorted(out.rglob("*systems_dseg.nii.gz"))]
        )

    run_app(small_study, out, "group", "--stimulus-clusters", *quick)
    clusters = pd.read_csv(f"{prefix}stimuli.tsv", sep="\t").cluster
    assert clusters.value_counts().tolist() == [2, 2, 2]
    fitted, saved = labels(), shutil.copy(f"{prefix}model.npz", tmp_path)

    run_app(small_study, out, "group", "--systems-model", saved, *quick)
    assert not json.loads(prefix.with_name(f"{prefix.name}model.json").read_text())[
        "FittedToThisStudy"
    ]
    assert np.mean(labels()[fitted > 0] == fitted[fitted > 0]) > 0.97
