"""What the GLM asks of a study, before any image is opened."""

from boldscout.errors import Problem
from boldscout.glm.contrasts import ContrastError, parse_contrast
from boldscout.glm.estimability import planned_problems
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.stages.participant_runs import name_of


def check_contrasts(task: Task, settings: RunSettings) -> list[Problem]:
    problems = []
    for expression in (text for text in settings.contrast if text not in task.contrasts):
        try:
            parse_contrast(expression, task.conditions, task.categories)
        except ContrastError as error:
            problems.append(error.problem)
    return problems


class DesignCheck:
    """Finds the conditions that a design cannot tell apart, once for all who share that design."""

    def __init__(self, high_pass: float) -> None:
        self._high_pass = high_pass
        self._known: dict[object, list[Problem]] = {}

    def __call__(self, person: Participant) -> list[Problem]:
        runs = [run for run in person.runs if run.events or run.modulations]
        design = tuple((r.events, r.modulations, r.nuisance_events, r.t_r) for r in runs)
        if (found := self._known.get(design)) is None:
            found = self._known[design] = planned_problems(runs, self._high_pass, "")
        return [Problem(p.where or name_of(person), p.cause, p.remedy) for p in found]
