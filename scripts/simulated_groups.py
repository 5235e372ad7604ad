"""`python -m scripts.simulated_groups FOLDER` writes the gallery's simulated study of two groups.

Each person has an effect map of four conditions, with a system that prefers each. In patients, the
system for faces is smaller, that for houses is larger, and that for words responds less to them.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from boldscout.derivatives.tables import write_json

_CONDITIONS = ("face", "house", "tool", "word")
_GRID = (10, 10, 10)
_PER_GROUP = 10
#: For each group and system: its mean share of the voxels, and its response to what it prefers.
_SHARES = {"control": (0.30, 0.25, 0.25, 0.20), "patient": (0.22, 0.33, 0.25, 0.20)}
_RESPONSES = {"control": (3, 3, 3, 3), "patient": (3, 3, 3, 2.4)}
_SHARE_CONCENTRATION = 200  #: of a Dirichlet distribution, so that shares have an SD of about 0.03
_PROFILE_SD, _NOISE_SD = 0.2, 0.5  #: between people, and between voxels


def write_study(root: Path) -> None:
    root.mkdir()
    about = {"Name": "Two simulated groups", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    write_json(root / "dataset_description.json", about | {"GeneratedBy": [{"Name": "simulation"}]})
    groups = {f"sub-{n:02}": group for n, group in enumerate([*_SHARES] * _PER_GROUP, start=1)}
    people = pd.DataFrame(groups.items(), columns=["participant_id", "diagnosis"])
    people.to_csv(root / "participants.tsv", sep="\t", index=False)
    rng = np.random.default_rng(0)
    for person, group in groups.items():
        shares = rng.dirichlet(_SHARE_CONCENTRATION * np.array(_SHARES[group]))
        profiles = rng.normal(np.diag(_RESPONSES[group]), _PROFILE_SD)
        effects = rng.normal(profiles[rng.choice(len(shares), _GRID, p=shares)], _NOISE_SD)
        folder = root / person / "func"
        folder.mkdir(parents=True)
        for at, condition in enumerate(_CONDITIONS):
            name = f"{person}_task-pictures_contrast-{condition}_stat-effect_statmap.nii.gz"
            image = nib.Nifti1Image(effects[..., at].astype(np.float32), np.diag([3, 3, 3, 1]))
            image.to_filename(folder / name)


if __name__ == "__main__":
    write_study(Path(sys.argv[1]))
