"""The names of preprocessing's files, and how later steps read them."""

from dataclasses import replace
from pathlib import Path

from boldscout.arrays import Array
from boldscout.derivatives.archive import read_archive
from boldscout.derivatives.names import find_image, subject_file
from boldscout.derivatives.preprocess_record import Record
from boldscout.inputs.study import BoldRun, EffectMap, Participant
from boldscout.quality.notices import scales_of

_RUN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
MASK = "desc-brain_mask"
REFERENCE = "desc-mean_boldref.nii.gz"
ANATOMY = "desc-T1w_boldref.nii.gz"
MOTION = "desc-motion_timeseries.tsv"


def read_prepared(root: Path, participant: Participant) -> Participant:
    """The participant with the runs or maps, mask, reference and space that they now have."""
    record = Record.read(root, participant)
    scales = scales_of(record.run_qualities)
    runs = [
        BoldRun(
            run.entities,
            (root / done.image,) if done.image else run.images,
            run.t_r,
            run.events,
            preprocessed=True,
            confounds=root / done.confounds if done.confounds else run.confounds,
            start_time=done.start_time,
            modulations=run.modulations,
            nuisance_events=run.nuisance_events,
            corrupt_volumes=tuple(done.quality.corrupt_volumes) if done.quality else (),
            scale=scales.get(done.name),
        )
        for run, done in zip(participant.runs, record.runs, strict=True)
    ]
    empty = {effect.name for effect in record.maps if not effect.quality.size}
    maps = tuple(effect for effect in participant.effect_maps if map_name(effect) not in empty)
    participant = replace(participant, runs=tuple(runs), effect_maps=maps, space=record.space)
    reference = subject_file(root, participant, REFERENCE)
    return replace(
        participant,
        mask=find_image(subject_file(root, participant, MASK)),
        reference=reference if reference.exists() else None,
    )


def map_name(effect: EffectMap) -> str:
    return effect.image.name


def run_name(run: BoldRun | EffectMap) -> str:
    return "_".join(f"{key}-{run.entities[key]}" for key in _RUN_ENTITIES if key in run.entities)


def run_file(root: Path, run: BoldRun, ending: str, space: str | None = None) -> Path:
    """sub-X/[ses-Y/]func/<the run's entities>[_space-S]_<ending>"""
    folders = [f"{key}-{run.entities[key]}" for key in ("sub", "ses") if key in run.entities]
    name = "_".join([run_name(run), *([f"space-{space}"] if space else []), ending])
    return root.joinpath(*folders, "func", name)


def read_carpets(root: Path, participant: Participant) -> dict[str, Array]:
    """Nothing for effect maps."""
    path = carpet_file(root, participant)
    return dict(read_archive(path)) if path.exists() else {}


def carpet_file(root: Path, participant: Participant) -> Path:
    record = Record.path(root, participant)
    return record.with_name(f"{record.stem}_carpet.npz")
