"""What the sources analysis asks of a study."""

from collections.abc import Iterator

from boldscout.errors import InputError, Problem
from boldscout.inputs.study import Task
from boldscout.models.sources.published import PublishedPrior
from boldscout.workflows.analyses.sources.spec import SourcesSettings, chosen_priors


def check(task: Task, settings: SourcesSettings) -> list[Problem]:
    problems = list(_published_problems(task, settings))
    if settings.source_priors and not settings.as_published:
        cause = "these are the paper's priors, and the default model learns its own"
        problems.append(Problem("--source-priors", cause, "Add --as-published, or drop this flag"))
    if any(p.conditions and set(p.conditions) <= set(task.modulators) for p in task.participants):
        cause = f"a participant of task {task.name} has no trials of any condition, only modulators"
        problems.append(Problem("--analysis sources", cause, "Add the trials to the --model"))
    if (surface := task.surface_image) is not None:
        cause = "sources are round in a volume, and these are surface data"
        remedy = "Give a volume --space, or drop --analysis sources"
        problems.append(Problem(surface, cause, remedy))
    return problems


def _published_problems(task: Task, settings: SourcesSettings) -> Iterator[Problem]:
    if not settings.as_published:
        return
    remedy = "Drop this flag, or --as-published"
    if settings.source_inference != "mcmc":
        yield Problem("--source-inference", "the published model is sampled", remedy)
    if settings.source_noise != "gaussian":
        yield Problem("--source-noise", "the published model has Gaussian noise", remedy)
    if len(task.conditions) < 2:
        cause = f"the paper z-scores trials, which removes the one condition of task {task.name}"
        yield Problem("--as-published", cause, "Drop this flag, or add --modulators")
    priors = chosen_priors(settings)
    if len(priors) < len(settings.source_priors):
        yield Problem("--source-priors", "a prior is given two values", "Give each one once")
    try:
        PublishedPrior.of(priors)
    except InputError as error:
        cause, _, remedy = str(error).rstrip(".").partition(". ")
        yield Problem("--source-priors", cause[0].lower() + cause[1:], remedy)
