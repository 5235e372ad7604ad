"""What the GLM asks of a study, before any image is opened."""

from boldscout.errors import Problem
from boldscout.glm.contrasts import ContrastError, parse_contrast
from boldscout.glm.estimability import planned_problems, size_problem
from boldscout.inputs.study import Participant, Task
from boldscout.preprocess.series import events_table
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.stages.participant_runs import name_of


def check(task: Task, settings: RunSettings) -> list[Problem]:
    """Bad contrasts, and conditions that a participant's design cannot tell apart."""
    problems = []
    for expression in settings.contrast:
        try:
            parse_contrast(expression, task.conditions, task.categories)
        except ContrastError as error:
            problems.append(error.problem)
    sharing: dict[object, list[Participant]] = {}
    for person in task.participants:
        timing = tuple((run.events, run.t_r) for run in person.runs if run.events)
        if timing and (problem := size_problem(len(person.conditions), name_of(person))):
            problems.append(problem)
        elif timing:
            sharing.setdefault(timing, []).append(person)
    for people in sharing.values():
        others = f" (and {len(people) - 1} more with the same events)" if people[1:] else ""
        runs = [(events_table(run.events), run.t_r) for run in people[0].runs if run.events]
        problems += planned_problems(runs, settings.high_pass, name_of(people[0]) + others)
    return problems
