"""logs/preprocess/: what was done to a participant's runs or maps, and what was found."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from boldscout.derivatives.tables import read_json, write_json
from boldscout.inputs.study import Participant
from boldscout.quality.maps import MapQuality
from boldscout.quality.runs import RunQuality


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
    normalisation: str = "affine"  #: of raw runs in a template: nonlinear, affine or bold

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
