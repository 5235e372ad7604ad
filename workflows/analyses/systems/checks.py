"""What the systems analysis asks of a study."""

from boldscout.derivatives.saved_models import load
from boldscout.errors import InputError, Problem
from boldscout.inputs.study import Task
from boldscout.models.systems import FunctionalSystems
from boldscout.phrases import listed
from boldscout.workflows.analyses.systems.spec import SystemsSettings
from boldscout.workflows.stages.groups.checks import check_columns


def check(task: Task, settings: SystemsSettings) -> list[Problem]:
    return [
        *_published_problems(settings),
        *_saved_model_problems(task, settings),
        *check_columns(task, settings),
    ]


def _published_problems(settings: SystemsSettings) -> list[Problem]:
    problems = []
    if settings.as_published and settings.response == "graded":
        cause = "is graded, but the published model is binary"
        problems.append(Problem("--response", cause, "Leave out this flag or --as-published"))
    if len(settings.beta_prior) not in (0, 2):
        cause = f"takes two numbers, and has {len(settings.beta_prior)}"
        problems.append(Problem("--beta-prior", cause, "Write it like --beta-prior 1 5"))
    if settings.beta_prior and not settings.as_published:
        cause = "belongs to the published model"
        problems.append(Problem("--beta-prior", cause, "Add --as-published, or leave it out"))
    return problems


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
