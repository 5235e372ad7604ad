"""What --group-column and --covariates ask of participants.tsv."""

from collections import Counter

from boldscout.errors import InputError, Problem, warn
from boldscout.evaluation.blob_images import PARTICIPANT, SESSION
from boldscout.evaluation.group_design import build_design
from boldscout.inputs.study import Task
from boldscout.phrases import listed, quoted
from boldscout.workflows.flags.shared import ComparisonSettings


def chosen_columns(task: Task, settings: ComparisonSettings) -> dict[str, tuple[str, ...]]:
    """Each column that is to be tested, with everyone's cell; empty where they have none."""
    group = settings.group_column
    # Blobs can also group by these, which are not columns.
    is_column = group and (group not in (SESSION, PARTICIPANT) or group in _known(task))
    names = dict.fromkeys([*([group] if group and is_column else []), *settings.covariates])
    return {
        name: tuple(person.attributes.get(name, "") for person in task.participants)
        for name in names
    }


def check_columns(task: Task, settings: ComparisonSettings) -> list[Problem]:
    columns, group, known = chosen_columns(task, settings), settings.group_column, _known(task)
    if settings.analysis_level != "group":
        return []
    if group and group not in columns:
        warn(f"Systems, profiles and networks compare people, so they cannot group by {group}.")
    problems = []
    for name, cells in columns.items():
        where = f"{'--group-column' if name == group else '--covariates'} {name}"
        lacking = [
            f"sub-{person.subject}"
            for person, cell in zip(task.participants, cells, strict=True)
            if cell in ("", "n/a")
        ]
        if name not in known:
            remedy = f"Choose from {quoted(known)}" if known else "Add it, with a row for everyone"
            problems.append(Problem(where, "participants.tsv has no such column", remedy))
        elif lacking:
            what = "group" if name == group else name
            cause = f"participants.tsv gives no {what} for {listed(lacking)}"
            remedy = "Fill it in, or leave them out with --participant-label"
            problems.append(Problem(where, cause, remedy))
    if problems or not columns:
        return problems
    try:
        n_people, n_regressors = build_design(columns, group).matrix.shape
    except InputError as error:
        remedy = (
            "Correct the column or drop it. Give groups to --group-column, numbers to --covariates"
        )
        return [Problem("participants.tsv", f"in task {task.name}, {error}", remedy)]
    if n_people <= n_regressors:
        cause = f"{n_people} participants are too few for {n_regressors - 1} regressors"
        return [Problem("--covariates", cause, "Give fewer columns")]
    if alone := [
        level for level, count in Counter(columns.get(group or "", ())).items() if count < 2
    ]:
        warn(f"A group of one participant cannot be tested: {quoted(alone)}.")
    return []


def _known(task: Task) -> list[str]:
    return sorted({name for person in task.participants for name in person.attributes})
