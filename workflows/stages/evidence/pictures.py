"""The step that keeps a small picture of each stimulus, so that a report needs no study."""

from pathlib import Path

from boldscout.derivatives.archive import write_archive
from boldscout.errors import warn
from boldscout.inputs.pictures import read_thumbnail
from boldscout.phrases import listed
from boldscout.workflows.stages.evidence.solutions import result_file


def write_pictures(out: Path, *, pictures: dict[str, Path], task: str, analysis: str) -> None:
    found = {condition: read_thumbnail(path) for condition, path in pictures.items()}
    if unreadable := [pictures[name].name for name, picture in found.items() if picture is None]:
        warn(
            f"The stimuli {listed(unreadable, 3)} are not readable pictures, and are shown by name."
        )
    readable = {name: picture for name, picture in found.items() if picture is not None}
    write_archive(result_file(out, task, analysis, "pictures.npz"), readable)
