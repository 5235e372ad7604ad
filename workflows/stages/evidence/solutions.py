"""What the systems, profiles and ica analyses find, in the one form that the evidence reads."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.effects import EffectFiles, read_geometry
from boldscout.derivatives.names import group_file
from boldscout.derivatives.tables import write_table
from boldscout.errors import InputError, StudyWarning
from boldscout.evaluation import TooFewError, name_systems, preferred_categories
from boldscout.evaluation.categories import clear_profiles
from boldscout.evaluation.refits import in_order
from boldscout.geometry import Geometry
from boldscout.models.mixture.em import most_probable

NOUNS = {"systems": "system", "profiles": "cluster", "ica": "component"}
MODEL = "_model.npz"
_SOLUTION = "_solution.npz"
#: The outputs, for `writes`, of a main fit and of a refit.
FIT_OUTPUTS = {"model": MODEL, "solution": _SOLUTION}
REFIT_OUTPUTS = {"solution": _SOLUTION}


@dataclass(frozen=True, eq=False)
class Solution:
    """One fit. Each list has an entry for every subject who was fitted, in the task's order."""

    conditions: tuple[str, ...]
    profiles: Floats  #: (systems, conditions), in the model's order
    unit: str  #: of the profiles, short enough for an axis
    probabilities: list[Floats]  #: (voxels, systems); a row of zeros is an unlabelled voxel
    errors: Floats | None = None  #: (systems, conditions), the profiles' standard errors
    errors_meaning: str = "posterior standard deviation"
    #: (responsive voxels, conditions), the model's estimate of each response. Only fits to half
    #: of the runs need it.
    predictions: list[Floats] | None = None
    mask: Booleans | None = None  #: everyone's voxels, if not each one's responsive voxels
    loadings: Floats | None = None  #: (subjects, systems), if sizes are not shares of voxels
    #: The `probabilities` from each subject's own data alone, if a spatial prior changed them.
    independent: list[Floats] | None = None

    def profiles_on(self, conditions: Sequence[str]) -> Floats:
        """The profiles with these columns, twice over if each was split; NaN for those lacking."""
        return in_order(self.profiles, self.conditions, conditions)

    def labels(self, subject: int) -> Integers:
        return most_probable(self.probabilities[subject])


@dataclass(frozen=True)
class Analysed:
    """One analysis of one task, as a step needs to know it."""

    task: str
    analysis: str
    category_of: dict[str, str]
    files: tuple[EffectFiles, ...]

    @property
    def signed(self) -> bool:
        """Whether a profile differs from its negative. An independent component does not."""
        return self.analysis != "ica"

    @property
    def participant_ids(self) -> list[str]:
        return [f"sub-{files.subject}" for files in self.files]

    def categories(self, solution: Solution) -> list[str]:
        """The category of each condition. One that has none is its own."""
        return [self.category_of.get(name) or name for name in solution.conditions]

    def names(self, solution: Solution) -> list[str]:
        profiles = clear_profiles(solution.profiles, solution.errors)
        return name_systems(profiles, self.categories(solution), NOUNS[self.analysis])

    def preferred(self, solution: Solution) -> list[tuple[str, ...]]:
        profiles = clear_profiles(solution.profiles, solution.errors)
        return preferred_categories(profiles, self.categories(solution))

    def geometry(self, solution: Solution, subject: int) -> Geometry:
        responsive = read_geometry(self.files[subject])
        return responsive if solution.mask is None else replace(responsive, mask=solution.mask)

    def file(self, root: Path, ending: str, space: str | None = None) -> Path:
        return result_file(root, self.task, self.analysis, ending, space)

    def write_profiles(
        self,
        out: Path,
        ending: str,
        solution: Solution,
        leading: pd.DataFrame,
        values: Sequence[Floats] | Floats,
        meaning: str,
        about_leading: Mapping[str, str] | None = None,
    ) -> None:
        """A table of the `leading` columns, and then of `values` with one for each condition."""
        # Joined by position, since a condition may be called "index" or "name".
        profiles = pd.DataFrame(list(values), columns=list(solution.conditions))
        table = pd.concat([leading.reset_index(drop=True), profiles], axis=1)
        explained = dict.fromkeys(solution.conditions, f"{meaning} for this condition.")
        write_table(self.file(out, ending), table, explained | dict(about_leading or {}))


@dataclass
class Evidence:
    """Scores as they are gathered."""

    columns: dict[str, Any] = field(default_factory=dict)  #: each with a value for every system
    figures: dict[str, Any] = field(default_factory=dict)  #: of the whole fit
    notes: list[str] = field(default_factory=list)  #: why a score is missing

    @contextmanager
    def where_possible(self) -> Iterator[None]:
        """Turn a score that the study is too small for into a note."""
        try:
            yield
        except TooFewError as error:
            self.notes.append(str(error))

    def include(self, other: "Evidence") -> None:
        self.columns |= other.columns
        self.figures |= other.figures
        self.notes += other.notes


def write_solution(folder: Path, solution: Solution) -> Path:
    return write_scratch(folder / _SOLUTION, solution)


def read_solution(path: Path) -> Solution:
    solution: Solution = read_archive(path)
    return solution


def write_refit(folder: Path, refit: Callable[[], Solution]) -> None:
    """Write a refit's solution or, if its part of the data is too little to fit, the reason.

    Neither that nor a refit's warnings are about the study's own fit, so the run goes on quietly.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=StudyWarning):
            write_solution(folder, refit())
    except InputError as error:
        write_scratch(folder / _SOLUTION, str(error))


def read_refits(paths: Sequence[Path]) -> list[Solution]:
    """What `write_refit` wrote. Raises `TooFewError` if any of them could not be fitted."""
    refits = list(map(read_archive, paths))
    if reasons := [refit for refit in refits if isinstance(refit, str)]:
        raise TooFewError(f"A part of the data was too little to fit the model again: {reasons[0]}")
    return refits


def result_file(
    root: Path, task: str, analysis: str, ending: str, space: str | None = None
) -> Path:
    """group/task-T[_space-S]_desc-A_<ending>"""
    return group_file(root, task, f"desc-{analysis}_{ending}", space)
