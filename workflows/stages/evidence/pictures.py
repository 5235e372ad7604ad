"""The step that keeps a small picture of each stimulus, so that a report needs no study."""

from pathlib import Path

from boldscout.derivatives.archive import write_archive
from boldscout.errors import warn
from boldscout.evaluation.categories import extreme_conditions
from boldscout.inputs.pictures import read_thumbnail
from boldscout.phrases import listed
from boldscout.workflows.stages.evidence.solutions import Analysed, read_solution


def write_pictures(out: Path, *, fit: Path, analysed: Analysed, pictures: dict[str, Path]) -> None:
    """Only those that a system ranks first or last, since a study can have thousands."""
    solution = read_solution(fit)
    shown = {
        solution.conditions[index]
        for profile in solution.profiles
        for index in extreme_conditions(profile)[1]
    }
    found = {name: read_thumbnail(path) for name, path in pictures.items() if name in shown}
    if unreadable := [pictures[name].name for name, picture in found.items() if picture is None]:
        warn(
            f"The stimuli {listed(unreadable, 3)} are not readable pictures, and are shown by name."
        )
    readable = {name: picture for name, picture in found.items() if picture is not None}
    write_archive(analysed.file(out, "pictures.npz"), readable)
