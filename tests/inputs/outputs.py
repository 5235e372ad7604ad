"""Read what the command line wrote."""

import json

import nibabel as nib
import numpy as np


def effect_images(out, subject, task="*"):
    """Each condition's effect map."""
    images = {}
    for path in sorted(out.glob(f"sub-{subject}/func/*task-{task}_*stat-effect_statmap.*nii*")):
        sidecar = path.with_name(path.name.partition(".")[0] + ".json")
        if name := json.loads(sidecar.read_text(encoding="utf-8")).get("Condition"):
            images[name] = nib.load(path)
    return images


def effects(out, subject, task="*"):
    """(*grid, conditions) in the order of the conditions' names, with 0 outside the mask."""
    images = effect_images(out, subject, task)
    return np.nan_to_num(np.stack([images[name].get_fdata() for name in sorted(images)], axis=-1))
