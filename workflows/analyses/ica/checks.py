"""What ICA asks of a study."""

from dataclasses import replace

from boldscout.derivatives.names import common_space
from boldscout.errors import Problem, warn
from boldscout.inputs.study import Task
from boldscout.preprocess.template import TEMPLATE_SPACE
from boldscout.workflows.analyses.ica.spec import IcaSettings
from boldscout.workflows.stages.preprocess.routes import route_to_template


def check(task: Task, settings: IcaSettings) -> list[Problem]:
    # Raw runs have no space yet. Most will be brought to the template.
    planned = (
        replace(person, space=TEMPLATE_SPACE)
        if route_to_template(person, settings, task)
        else person
        for person in task.participants
    )
    problems = check_space(replace(task, participants=tuple(planned)))
    if settings.n_components and settings.n_components[0] > len(task.conditions):
        cause = f"ICA has at most one component for each of the {len(task.conditions)} conditions"
        problems.append(Problem("--n-components", cause, "Lower it, or leave it to be estimated"))
    return problems


def check_space(task: Task) -> list[Problem]:
    if len(task.participants) == 1 or common_space(task):
        return []
    if task.has_unplaced_maps:
        warn("The effect maps name no space. ICA takes those on one grid to be aligned.")
        return []
    cause = f"it compares voxels across people, who are not in a common space for task {task.name}"
    remedy = "Add T1w images, give derivatives in a template, or use --analysis profiles"
    return [Problem("--analysis ica", cause, remedy)]
