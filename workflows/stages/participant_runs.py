"""How every step that needs a prepared participant's time series reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Self

from boldscout.errors import warn
from boldscout.geometry import Geometry
from boldscout.glm.run import Run
from boldscout.inputs.study import Participant
from boldscout.preprocess.regions import select_voxels
from boldscout.preprocess.series import load_run

if TYPE_CHECKING:
    from boldscout.workflows.flags.common import RunSettings


@dataclass(frozen=True)
class RunLoading:
    """The settings that decide how runs are read. Each field is the flag of the same name."""

    mask: Path | None
    exclude_mask: Path | None
    smoothing_fwhm: float
    confounds: tuple[str, ...]
    dummy_scans: int | None
    high_pass: float

    @classmethod
    def of(cls, settings: "RunSettings") -> Self:
        return cls(**{field.name: getattr(settings, field.name) for field in fields(cls)})


def name_of(participant: Participant) -> str:
    """For messages."""
    return f"sub-{participant.subject}, task {participant.task}"


def load_runs(participant: Participant, loading: RunLoading) -> tuple[Geometry, Iterator[Run]]:
    """The analysed voxels, and the runs at those voxels, read one at a time."""
    assert participant.mask is not None
    brain = Geometry.load(participant.mask)
    keep, excluded = select_voxels(brain, loading.mask, loading.exclude_mask, name_of(participant))
    if loading.smoothing_fwhm and not (brain.can_be_smoothed or brain.is_parcellated):
        warn("These surface data are not smoothed: the known meshes are fsLR-32k and fsaverage.")
    runs = (
        load_run(
            run,
            brain,
            smoothing_fwhm=loading.smoothing_fwhm,
            confounds=loading.confounds,
            dummy_scans=loading.dummy_scans,
            keep=keep,
            excluded=excluded,
            high_pass=loading.high_pass,
        )
        for run in participant.runs
    )
    return brain.restrict(keep), runs


def describe_units(participant: Participant) -> str:
    """How `load_runs` scales the time series, to end a sentence of the methods text."""
    scales = {run.scale for run in participant.runs}
    if scales == {None}:
        return "scaled to percent signal change"
    if scales == {1}:
        return "kept in their own units, since they had been centred"
    if None in scales:
        return "scaled to percent signal change or, if centred, to the other runs' noise level"
    return "brought to one noise level in their own units, since they had been centred"
