"""A study as the rest of boldscout sees it: paths and numbers, whatever layout they came from."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple, Self

from boldscout.inputs.text import parse_number

_SURFACES = (".gii", ".dtseries.nii", ".dscalar.nii", ".ptseries.nii", ".pscalar.nii")


class Event(NamedTuple):
    onset: float
    duration: float
    condition: str


class Modulation(NamedTuple):
    """One event's part in a parametric regressor, which counts as a condition."""

    onset: float
    duration: float
    condition: str
    amplitude: float


def in_order(conditions: Iterable[str]) -> tuple[str, ...]:
    """Names that are numbers by their value, then the others by their letters."""
    numbers = {name: parse_number(name) for name in conditions}
    return tuple(sorted(numbers, key=lambda n: (numbers[n] is None, numbers[n] or 0, n)))


@dataclass(frozen=True)
class FieldMap:
    """A measurement of the B0 field, in one of the forms of BIDS."""

    kind: Literal["phasediff", "phases", "fieldmap", "epi"]
    images: tuple[Path, ...]
    magnitude: Path | None = None
    echo_times: tuple[float, ...] = ()  #: s
    units: str | None = None  #: of a "fieldmap": Hz, rad/s or T
    phase_encodings: tuple[str, ...] = ()  #: of each "epi" image, such as "j-"
    total_readout_times: tuple[float, ...] = ()  #: of each "epi" image, in s


@dataclass(frozen=True)
class BoldRun:
    """One run, raw or preprocessed."""

    entities: dict[str, str]  #: short BIDS names as written: sub, ses, task, acq, dir, run...
    images: tuple[Path, ...]  #: one image, or its echoes in order, or two GIFTI hemispheres
    t_r: float
    events: tuple[Event, ...] | None = None  #: None where the run has no events file
    echo_times: tuple[float, ...] = ()
    slice_times: tuple[float, ...] = ()  #: in the order of the slices along `slice_axis`
    slice_axis: int = 2
    phase_encoding: str | None = None
    effective_echo_spacing: float | None = None
    total_readout_time: float | None = None
    fieldmap: FieldMap | None = None
    preprocessed: bool = False
    confounds: Path | None = None  #: a table in fMRIPrep's style
    brain_mask: Path | None = None
    start_time: float = 0.0  #: when the first volume was sampled, on the events' clock
    modulations: tuple[Modulation, ...] = ()
    nuisance_events: tuple[Event, ...] = ()  #: modelled, but of no interest
    corrupt_volumes: tuple[int, ...] = ()  #: once prepared: those to leave out
    scale: float | None = None  #: once prepared: the factor for a centred run; None is percent

    @property
    def conditions(self) -> set[str]:
        """Those of its events, and its modulators."""
        return {e.condition for e in self.events or ()} | {m.condition for m in self.modulations}

    def without_design(self) -> Self:
        return replace(self, events=None, modulations=(), nuisance_events=())


@dataclass(frozen=True)
class EffectMap:
    """One map of a derivative dataset of effects."""

    entities: dict[str, str]
    condition: str
    image: Path
    parts: tuple[Path, ...] = ()  #: the runs' or sessions' maps that it pools, if they are there


@dataclass(frozen=True)
class Participant:
    """One person's data for one task: either runs or effect maps."""

    subject: str  #: without "sub-"
    task: str
    runs: tuple[BoldRun, ...] = ()
    effect_maps: tuple[EffectMap, ...] = ()
    anatomy: tuple[Path, ...] = ()  #: T1w images
    space: str | None = None  #: of preprocessed runs or effect maps; None is the scanner's
    attributes: dict[str, str] = field(default_factory=dict)  #: the row of participants.tsv
    mask: Path | None = None  #: once prepared: brain voxels that are valid in every run
    reference: Path | None = None  #: once prepared: a volume on the mask's grid to draw maps on

    @cached_property
    def conditions(self) -> tuple[str, ...]:
        """The conditions this person has, sorted."""
        names = {name for run in self.runs for name in run.conditions}
        return in_order(names | {effect.condition for effect in self.effect_maps})


@dataclass(frozen=True)
class Task:
    name: str
    participants: tuple[Participant, ...]
    categories: dict[str, str] = field(default_factory=dict)  #: condition to category
    levels: dict[str, str] = field(default_factory=dict)  #: what events.json says a code means
    #: Of a --model: each contrast's name, and its weight for each condition.
    contrasts: dict[str, dict[str, float]] = field(default_factory=dict)
    joined: tuple[str, ...] = ()  #: the tasks that it was joined from
    #: For each of those whose baseline is to be taken out, a name for that baseline.
    baselines: dict[str, str] = field(default_factory=dict)
    pictures: dict[str, Path] = field(default_factory=dict)  #: a stimulus of each condition

    @cached_property
    def conditions(self) -> tuple[str, ...]:
        """The conditions anyone has, sorted."""
        return in_order({name for person in self.participants for name in person.conditions})

    @property
    def runs(self) -> list[BoldRun]:
        return [run for person in self.participants for run in person.runs]

    @cached_property
    def modulators(self) -> tuple[str, ...]:
        """The conditions that are parametric regressors."""
        return in_order({part.condition for run in self.runs for part in run.modulations})

    @property
    def has_time_series(self) -> bool:
        return any(person.runs for person in self.participants)

    @property
    def has_unplaced_maps(self) -> bool:
        """Whether these are effect maps that name no space, and so may or may not share one."""
        return not self.has_time_series and not any(p.space for p in self.participants)

    @property
    def surface_image(self) -> Path | None:
        """One of its images, if they are on a surface."""
        paths = [run.images[0] for person in self.participants for run in person.runs]
        paths += [effect.image for person in self.participants for effect in person.effect_maps]
        return next((path for path in paths if path.name.endswith(_SURFACES)), None)


@dataclass(frozen=True)
class Study:
    root: Path
    name: str
    doi: str | None
    tasks: tuple[Task, ...]
    source_files: tuple[Path, ...]  #: every file that is read: images, sidecars and tables
    advice: tuple[str, ...] = ()  #: probable faults of the design, with the flags that mend them
    alternatives: tuple[str, ...] = ()  #: flags that would make use of the events' other columns
