"""What a simulated study is made of. The defaults are the demo study."""

from dataclasses import dataclass, field
from typing import Any

from boldscout.errors import Problem, raise_together

_FEWEST_ALONG_AXIS = 4
FIELDMAPS = ("none", "phasediff", "phases", "fieldmap", "epi")
#: The smallest study worth analysing, for tests: `simulate_study(folder, **TINY)`.
TINY: dict[str, Any] = {
    "subjects": 2,
    "runs": 2,
    "volumes": 80,
    "conditions": 6,
    "categories": 3,
    "systems": 3,
    "voxel_size": 10.0,
    "signal": 3.0,
    "anatomy": False,
}


def _option(default: Any, meaning: str, low: float | None = None, high: float | None = None) -> Any:
    return field(default=default, metadata={"help": meaning, "low": low, "high": high})


@dataclass(frozen=True)
class StudyOptions:
    """Each field is the flag of `boldscout-simulate` with the same name."""

    subjects: int = _option(4, "number of subjects", 1, 999)
    sessions: int = _option(1, "sessions per subject, each with its own head position", 1, 20)
    runs: int = _option(4, "task runs per session", 0, 99)
    rest_runs: int = _option(0, "resting runs per session, with planted networks", 0, 99)
    volumes: int = _option(120, "volumes per run", 30, 5000)
    t_r: float = _option(2.0, "repetition time in seconds", 0.3, 5)
    voxel_size: float = _option(6.0, "edge of a functional voxel in mm", 2, 12)
    matrix: int = _option(0, "voxels along each edge of a slice; 0 fits the head", 0, 128)
    slices: int = _option(0, "number of slices; 0 covers the head", 0, 128)
    conditions: int = _option(16, "number of conditions", 1, 999)
    categories: int = _option(4, "number of categories that the conditions fall into", 1, 26)
    split_conditions: bool = _option(False, "show each session only its share of the conditions")
    systems: int = _option(6, "number of functional systems", 1, 20)
    networks: int = _option(5, "number of resting networks", 1, 20)
    signal: float = _option(1.5, "typical peak of a response, in noise deviations", 0, 100)
    motion: float = _option(0.5, "typical extent of head motion in a run, in mm and degrees", 0, 5)
    anatomy: bool = _option(True, "write a T1w image, with skull, out of line with the runs")
    slice_timing: bool = _option(True, "acquire the slices one after another, interleaved")
    dummy_scans: int = _option(0, "bright volumes at the start of each run", 0, 10)
    echoes: int = _option(1, "number of echoes", 1, 5)
    fieldmap: str = _option("none", "distort the runs, and write a field map of this kind")
    preprocessed: bool = _option(
        False, "simulate still heads in MNI space, and write derivatives/fmriprep too"
    )
    seed: int = _option(0, "random seed", 0)

    def __post_init__(self) -> None:
        raise_together(self._out_of_range())
        raise_together(self._in_conflict())

    def _out_of_range(self) -> list[Problem]:
        problems = []
        for name, option in self.__dataclass_fields__.items():
            value, low, high = getattr(self, name), option.metadata["low"], option.metadata["high"]
            if low is not None and not low <= value <= (high or value):
                allowed = f"from {low} to {high}" if high else f"of at least {low}"
                problems.append(
                    Problem(flag(name), f"{value} is out of range", f"Give a number {allowed}")
                )
        for name in ("matrix", "slices"):
            if 0 < getattr(self, name) < _FEWEST_ALONG_AXIS:
                remedy = f"Give at least {_FEWEST_ALONG_AXIS}, or 0 for a whole head"
                problems.append(Problem(flag(name), "that is too few", remedy))
        if self.fieldmap not in FIELDMAPS:
            remedy = f"Choose from {', '.join(FIELDMAPS)}"
            problems.append(Problem("--fieldmap", f"{self.fieldmap!r} is unknown", remedy))
        return problems

    def _in_conflict(self) -> list[Problem]:
        patterns = 2**self.categories - 1
        checks = [
            (
                self.runs + self.rest_runs == 0,
                Problem("--runs", "the study would have no runs", "Raise it, or --rest-runs"),
            ),
            (
                self.categories > self.conditions,
                Problem("--categories", "there are more than conditions", "Lower it"),
            ),
            (
                self.systems > patterns,
                Problem(
                    "--systems",
                    f"{self.categories} categories can tell only {patterns} systems apart",
                    "Lower it, or raise --categories",
                ),
            ),
            (
                self.runs > 0 and self.conditions > self.trials_per_run * self.runs,
                Problem(
                    "--conditions",
                    f"a session has room for only {self.trials_per_run * self.runs} trials",
                    "Lower it, or raise --volumes or --runs",
                ),
            ),
            (
                self.split_conditions and self.sessions > self.conditions,
                Problem("--sessions", "there are too few conditions to split", "Lower it"),
            ),
            (
                self.preprocessed
                and (self.echoes > 1 or self.fieldmap != "none" or self.matrix + self.slices > 0),
                Problem(
                    "--preprocessed",
                    "such runs have one echo, no distortion and the template's field of view",
                    "Drop it, or --echoes, --fieldmap, --matrix and --slices",
                ),
            ),
        ]
        return [problem for failed, problem in checks if failed]

    @property
    def trials_per_run(self) -> int:
        """One every 4 s, leaving the start and end of the run empty."""
        return max(0, int(((self.volumes - self.dummy_scans) * self.t_r - 18) / 4))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
