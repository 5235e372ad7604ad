"""Simulated runs for the GLM's benchmarks and tests, made without boldscout's own design code."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor

from boldscout.arrays import Floats
from boldscout.glm.run import Run

NOISES = {
    "uniform": "AR(1), 0.4 in every voxel",
    "graded": "AR(1), from 0 to 0.8 over voxels",
    "tail": "AR(1), 0.2 but 0.7 in one voxel of 20",
    "mixed": "White plus a varying share of AR(1) at 0.85",
}
_BURN_IN = 50


def random_events(
    rng: np.random.Generator, conditions: Sequence[str], seconds: float, blocks: bool = False
) -> pd.DataFrame:
    """A block of 20 s every 36 s, or events of 1 s at random times, 3 s apart on average."""
    if blocks:
        onsets = np.arange(10, seconds - 25, 36.0)
    else:
        onsets = np.sort(rng.uniform(0, seconds - 20, int(seconds - 20) // 3))
    names = rng.permutation(np.resize(rng.permutation(conditions), len(onsets)))
    return pd.DataFrame({"onset": onsets, "duration": 20.0 if blocks else 1.0, "trial_type": names})


def condition_names(count: int) -> list[str]:
    return [f"c{at:04d}" for at in range(count)]


def simulate_noise(rng: np.random.Generator, kind: str, n_volumes: int, n_voxels: int) -> Floats:
    """(time, voxels) of one of `NOISES`."""
    memory = {
        "uniform": np.full(n_voxels, 0.4),
        "graded": np.linspace(0, 0.8, n_voxels),
        "tail": np.where(np.arange(n_voxels) % 20, 0.2, 0.7),
        "mixed": np.full(n_voxels, 0.85),
    }[kind].astype(np.float32)
    noise = rng.standard_normal((_BURN_IN + n_volumes, n_voxels), dtype=np.float32)
    for time in range(1, len(noise)):
        noise[time] += memory * noise[time - 1]
    noise = noise[_BURN_IN:]
    if kind == "mixed":
        noise *= np.linspace(0, 0.8, n_voxels, dtype=np.float32)
        noise += rng.standard_normal(noise.shape, dtype=np.float32)
    return noise


def responses(
    events: pd.DataFrame, conditions: Sequence[str], times: Floats, shift: float = 0.0
) -> Floats:
    """(time, conditions) by nilearn, for a canonical response that comes `shift` s late."""
    columns = np.zeros((len(times), len(conditions)), dtype=np.float32)
    for name, own in events.groupby("trial_type"):
        timing = np.array([own["onset"] + shift, own["duration"], np.ones(len(own))])
        columns[:, conditions.index(name)] = compute_regressor(timing, "spm", times)[0][:, 0]
    return columns


def simulate_run(
    rng: np.random.Generator,
    effects: Floats,
    n_volumes: int,
    *,
    t_r: float = 2.0,
    noise: str = "uniform",
    blocks: bool = False,
    shift: float = 0.0,
    shown: slice = slice(None),
    session: str | None = None,
) -> Run:
    """A run with a baseline of 100, in which (voxels, conditions) `effects` are planted."""
    conditions = condition_names(effects.shape[1])
    events = random_events(rng, conditions[shown], n_volumes * t_r, blocks)
    bold = 100 + simulate_noise(rng, noise, n_volumes, len(effects))
    active = np.flatnonzero(effects.any(axis=1))
    if len(active):
        design = responses(events, conditions, t_r * np.arange(n_volumes), shift)
        bold[:, active] += design @ effects[active].T
    return Run(bold, events, t_r, session=session)
