"""What the sources analysis asks of a study."""

from boldscout.errors import Problem
from boldscout.inputs.study import Task
from boldscout.workflows.analyses.sources.spec import SourcesSettings


def check(task: Task, settings: SourcesSettings) -> list[Problem]:
    if (surface := task.surface_image) is None:
        return []
    cause = "sources are round in millimetres, and surface data come without coordinates"
    return [Problem(surface, cause, "Give a volume --space, or drop --analysis sources")]
