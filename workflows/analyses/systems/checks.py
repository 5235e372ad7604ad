"""What the systems analysis asks of a study."""

from boldscout.derivatives.saved_models import load
from boldscout.errors import InputError, Problem
from boldscout.inputs.study import Task
from boldscout.models.systems import FunctionalSystems
from boldscout.phrases import listed
from boldscout.workflows.analyses.systems.spec import SystemsSettings
from boldscout.workflows.stages.groups.checks import check_columns


def check(task: Task, settings: SystemsSettings) -> list[Problem]:
    return [*_saved_model_problems(task, settings), *check_columns(task, settings)]


def _saved_model_problems(task: Task, settings: SystemsSettings) -> list[Problem]:
    """A saved model must hold systems, and share conditions with this task."""
    if (path := settings.systems_model) is None:
        return []
    remedy = "Give a file that ends in _desc-systems_model.npz"
    try:
        model = load(path)
    except InputError:
        return [Problem(path, "is not a model that this boldscout can read", remedy)]
    if not isinstance(model, FunctionalSystems):
        return [Problem(path, f"holds a {type(model).__name__}, not functional systems", remedy)]
    if len(set(model.conditions_) & set(task.conditions)) < 2:
        cause = (
            f"shares fewer than two conditions with task {task.name}; "
            f"the model has {listed(model.conditions_, 5)}"
        )
        return [Problem(path, cause, "Use the same names, or choose the task with --task-id")]
    return []
