"""What the blobs analysis asks of a study."""

from collections.abc import Iterator

from boldscout.errors import Problem, warn
from boldscout.evaluation.blob_images import PARTICIPANT, SESSION
from boldscout.inputs.study import Task
from boldscout.phrases import quoted
from boldscout.workflows.analyses.blobs.spec import BlobsSettings


def check(task: Task, settings: BlobsSettings) -> list[Problem]:
    if surface := task.surface_image:
        cause = "blobs are bumps on a grid of voxels, which surface data do not have"
        return [Problem(surface, cause, "Give volumes, or drop --analysis blobs")]
    if not (settings.contrast or task.contrasts) and len(task.conditions) > 1:
        if not task.has_time_series:
            cause = f"task {task.name} has maps of several contrasts, and blobs describes one"
            return [Problem("--contrast", cause, f"Choose from {quoted(task.conditions)}")]
        warn(
            f"With no --contrast, the blobs of task {task.name} are those of the mean of all "
            "conditions against baseline."
        )
    # A job of the participant level may see only one person, who forms no groups.
    if settings.group_column and settings.analysis_level == "group":
        return list(_group_problems(task, settings.group_column))
    return []


def _group_problems(task: Task, column: str) -> Iterator[Problem]:
    where = f"--group-column {column}"
    known = sorted({name for person in task.participants for name in person.attributes})
    if column == PARTICIPANT or (column == SESSION and column not in known):
        return
    if column not in known:
        choices = quoted(list(dict.fromkeys([*known, SESSION, PARTICIPANT])))
        yield Problem(where, "participants.tsv has no such column", f"Choose from {choices}")
        return
    values = {f"sub-{one.subject}": one.attributes.get(column) for one in task.participants}
    if lacking := [who for who, value in values.items() if value in (None, "", "n/a")]:
        cause = f"participants.tsv gives no group for {', '.join(lacking)}"
        yield Problem(where, cause, "Fill it in, or leave them out with --participant-label")
    elif not 1 < len(set(values.values())) < len(values):
        cause = f"it puts {len(values)} participants into {len(set(values.values()))} groups"
        yield Problem(where, cause, "Choose a column with two or more values that people share")
