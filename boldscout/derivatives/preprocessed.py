"""What preprocessing leaves in the output folder, and how later steps find it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from boldscout.arrays import Array, Floats
from boldscout.derivatives.archive import read_archive, write_archive
from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.images import save_image, write_map, write_sidecar
from boldscout.derivatives.names import find_image, sidecar_of, subject_file
from boldscout.derivatives.tables import read_json, write_json, write_table
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun, EffectMap, Participant
from boldscout.preprocess.confounds import explain
from boldscout.preprocess.volume import Volume
from boldscout.quality.maps import MapQuality
from boldscout.quality.notices import scales_of
from boldscout.quality.runs import RunQuality

_RUN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_METHODS = {
    "echoes": "Echoes were combined with weights from each voxel's T2*",
    "slice timing": "Slices were interpolated in time to the middle of their acquisition",
    "motion": "Head motion was corrected rigidly, within and between runs",
    "distortion": "Susceptibility distortion was corrected with a field map",
}
_THROUGH_T1W = (
    "Each session was registered rigidly to the T1w image. That was corrected for its bias field "
    "(N4), stripped of its skull, and fitted to the {space} template by an affine transform"
)
_NORMALISATIONS = {
    "nonlinear": f"{_THROUGH_T1W} and then a nonlinear warp (greedy, by local correlation).",
    "affine": f"{_THROUGH_T1W}.",
    "bold": "For want of a T1w image, the first run was fitted to the {space} template by an "
    "affine transform, and the others were registered rigidly to it.",
}
MASK = "desc-brain_mask"
REFERENCE = "desc-mean_boldref.nii.gz"
ANATOMY = "desc-T1w_boldref.nii.gz"
MOTION = "desc-motion_timeseries.tsv"


@dataclass(frozen=True)
class RunRecord:
    """Paths are relative to the output folder, and None where the input's own file is used."""

    name: str
    start_time: float
    image: str | None = None
    confounds: str | None = None
    dummy_scans: int = 0
    corrections: list[str] = field(default_factory=list)
    quality: RunQuality | None = None  #: None in a folder of the first release


@dataclass(frozen=True)
class MapRecord:
    name: str
    run: str  #: the entities that it shares with the other conditions' maps
    quality: MapQuality


@dataclass(frozen=True)
class Record:
    """What was done for one participant and task."""

    space: str | None
    runs: list[RunRecord]
    native_because: str | None = None
    checks: dict[str, float] = field(default_factory=dict)
    maps: list[MapRecord] = field(default_factory=list)
    n_voxels: int = 0  #: of the brain, before any were lost to a run
    normalisation: str = "affine"  #: of raw runs in a template: a key of `_NORMALISATIONS`

    @property
    def run_qualities(self) -> dict[str, RunQuality]:
        return {run.name: run.quality for run in self.runs if run.quality}

    @property
    def qualities(self) -> dict[str, RunQuality | MapQuality]:
        """Of each run or map, by name."""
        return {**self.run_qualities, **{effect.name: effect.quality for effect in self.maps}}

    def maps_by_run(self) -> dict[str, dict[str, MapQuality]]:
        runs: dict[str, dict[str, MapQuality]] = {}
        for effect in self.maps:
            runs.setdefault(effect.run, {})[effect.name] = effect.quality
        return runs

    def screening_methods(self) -> str:
        """What the checks of the data left out, for the methods text."""
        sentences = {
            "Volumes that held no image or a corrupt one were left out.": any(
                quality.corrupt_volumes for quality in self.run_qualities.values()
            ),
            "Empty maps counted as missing.": any(not m.quality.size for m in self.maps),
        }
        return " ".join(sentence for sentence, applies in sentences.items() if applies)

    def methods(self) -> str:
        """What was done to raw runs, for the methods text."""
        sentences = []
        for correction, sentence in _METHODS.items():
            applied = [correction in run.corrections for run in self.runs]
            if any(applied):
                sentences.append(f"{sentence}{'' if all(applied) else ', in some of the runs'}.")
        if self.space:
            sentences.append(_NORMALISATIONS[self.normalisation].format(space=self.space))
        else:
            sentences.append("The runs stayed in native space.")
        if self.space or any({"motion", "distortion"} & {*run.corrections} for run in self.runs):
            sentences.append("All transforms were applied in one cubic-spline interpolation.")
        return " ".join(sentences)

    @staticmethod
    def path(root: Path, participant: Participant) -> Path:
        return (
            root / "logs" / "preprocess" / f"sub-{participant.subject}_task-{participant.task}.json"
        )

    def write(self, root: Path, participant: Participant) -> None:
        write_json(self.path(root, participant), asdict(self))

    @classmethod
    def read(cls, root: Path, participant: Participant) -> Self:
        return cls.load(cls.path(root, participant))

    @classmethod
    def load(cls, path: Path) -> Self:
        content = read_json(path)
        content["runs"] = [
            RunRecord(**run | {"quality": run.get("quality") and RunQuality(**run["quality"])})
            for run in content["runs"]
        ]
        content["maps"] = [
            MapRecord(**effect | {"quality": MapQuality(**effect["quality"])})
            for effect in content.get("maps", ())
        ]
        return cls(**content)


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


def write_series(
    root: Path,
    run: BoldRun,
    space: str | None,
    series: Volume,
    metadata: Mapping[str, Any],
    n_jobs: int = 1,
) -> str:
    """Return the path within `root`."""
    path = run_file(root, run, "desc-preproc_bold.nii.gz", space)
    about = {"TaskName": run.entities["task"], "RepetitionTime": run.t_r, "SkullStripped": False}
    write_sidecar(path, about | dict(metadata))
    return save_image(path, series.image(run.t_r), n_jobs).relative_to(root).as_posix()


def write_confounds(root: Path, run: BoldRun, table: pd.DataFrame) -> str:
    """Return the path within `root`."""
    path = run_file(root, run, "desc-confounds_timeseries.tsv")
    write_table(path, table, {name: explain(name) for name in table})
    sidecar = read_json(sidecar_of(path))
    write_json(
        sidecar_of(path), {name: sidecar[name] | table.attrs.get(name, {}) for name in table}
    )
    return path.relative_to(root).as_posix()


def write_mask(root: Path, participant: Participant, brain: Geometry) -> None:
    about = {"Type": "Brain", "Description": "Brain voxels that are valid in every run or map."}
    inside = np.ones(brain.n_voxels, bool)
    write_map(subject_file(root, participant, MASK), brain, inside, about)


def write_picture(
    root: Path, participant: Participant, ending: str, volume: Volume, about: str
) -> None:
    """A volume in the participant's space, such as the REFERENCE or the ANATOMY."""
    path = subject_file(root, participant, ending)
    write_sidecar(path, {"Description": about})
    save_image(path, Volume(volume.data.astype(np.float32), volume.affine).image())


def write_motion(root: Path, participant: Participant, tables: Mapping[str, pd.DataFrame]) -> None:
    """The named runs' motion, one after another, for the report."""
    if tables:
        joined = pd.concat(tables, names=["run", None]).reset_index("run")
        columns = {name: explain(name) for name in joined.columns[1:]} | {"run": "The run."}
        write_table(subject_file(root, participant, MOTION), joined, columns)


def write_carpets(root: Path, participant: Participant, carpets: Mapping[str, Array]) -> None:
    """The named runs' carpets, for the report."""
    write_archive(_carpet_file(root, participant), dict(carpets))


def read_carpets(root: Path, participant: Participant) -> dict[str, Array]:
    """Nothing for effect maps."""
    path = _carpet_file(root, participant)
    return dict(read_archive(path)) if path.exists() else {}


def _carpet_file(root: Path, participant: Participant) -> Path:
    record = Record.path(root, participant)
    return record.with_name(f"{record.stem}_carpet.npz")


def write_transforms(path: Path, matrices: Sequence[Floats] | Floats) -> None:
    """In ITK's text format, which ANTs and nitransforms read.

    For a file named from-A_to-B, each matrix takes a position in B to A, as resampling needs.
    """
    lines = ["#Insight Transform File V1.0"]
    for number, matrix in enumerate(matrices):
        lps = _RAS_TO_LPS @ matrix @ _RAS_TO_LPS
        parameters = " ".join(f"{value:.9g}" for value in [*lps[:3, :3].ravel(), *lps[:3, 3]])
        lines += [f"#Transform {number}", "Transform: AffineTransform_float_3_3"]
        lines += [f"Parameters: {parameters}", "FixedParameters: 0 0 0"]
    write_text(path, "\n".join(lines) + "\n")


def read_transforms(path: Path) -> Floats:
    """(n, 4, 4): what `write_transforms` was given."""
    lines = [line for line in path.read_text().splitlines() if line.startswith("Parameters:")]
    rows = np.array([line.split()[1:] for line in lines], dtype=float)
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
    in_ras: Floats = _RAS_TO_LPS @ matrices @ _RAS_TO_LPS
    return in_ras
