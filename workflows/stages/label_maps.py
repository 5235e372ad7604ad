"""The label maps that a section's viewer offers."""

from pathlib import Path

from boldscout.derivatives.names import find_image, group_file, subject_file
from boldscout.inputs.study import Task
from boldscout.reports.blocks import LabelMap


def label_maps(root: Path, task: Task, ending: str, space: str | None) -> list[LabelMap]:
    """The group's map in `space`, then each participant's, of those that were written."""
    people = task.participants
    stems = [("group", group_file(root, task.name, ending, space), people[0])]
    stems += [(f"sub-{one.subject}", subject_file(root, one, ending), one) for one in people]
    return [
        LabelMap(title, path, person.reference)
        for title, stem, person in stems
        if (path := find_image(stem))
    ]
