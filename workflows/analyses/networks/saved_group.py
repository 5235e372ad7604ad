"""The saved group of `--networks-model`."""

from pathlib import Path

from boldscout.derivatives.saved_models import load
from boldscout.errors import Problem
from boldscout.models.networks import GroupNetworks

REMEDY = "Give group/task-*_desc-networks_model.npz from a run of several people in a common space"


def load_group(path: Path) -> GroupNetworks:
    model = load(path)
    if not isinstance(model, GroupNetworks):
        raise Problem(
            path, f"it holds a {type(model).__name__}, not a group's networks", REMEDY
        ).error()
    if not hasattr(model, "space_"):
        raise Problem(path, "it does not say where its voxels lie", REMEDY).error()
    return model
