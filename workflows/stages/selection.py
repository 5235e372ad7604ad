"""Read the study, decide which analyses each task gets, and check all that can be checked early."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from boldscout.errors import Problem, raise_together, warn
from boldscout.inputs import read_study
from boldscout.inputs.plan import describe
from boldscout.inputs.study import Participant, Study, Task
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.effects.checks import check as check_effects
from boldscout.workflows.stages.idle_flags import warn_of_idle_flags


@dataclass(frozen=True)
class Assignment:
    """A task, with the participants and analyses that suit it."""

    task: Task
    analyses: tuple[Analysis, ...]

    @property
    def needs_effects(self) -> bool:
        return any(analysis.min_conditions for analysis in self.analyses)

    def task_for(self, analysis: Analysis) -> Task:
        return _suited_to(self.task, [analysis])


def select(settings: Settings, needs: Analysis | None = None) -> tuple[Study, list[Assignment]]:
    """`needs` stands in for the analyses, where only a shared stage is to run."""
    chosen = (
        [needs] if needs else [ANALYSES[name] for name in ANALYSES if name in settings.analysis]
    )
    least = [analysis.min_conditions for analysis in chosen]
    study = read_study(
        settings.bids_dir,
        participant_label=settings.participant_label,
        session_label=settings.session_label,
        task_id=settings.task_id,
        bids_filter_file=settings.bids_filter_file,
        derivatives=settings.derivatives,
        space=settings.space,
        skip_bids_validation=settings.skip_bids_validation,
        bids_database_dir=settings.bids_database_dir,
        condition_column=settings.condition_column,
        category_column=settings.category_column,
        exclude_conditions=settings.exclude_conditions,
        ignore=settings.ignore,
        confounds=settings.confounds,
        keep_rest=min(least) == 0,
        needs_events=max(least) > 0,
        min_conditions=min(filter(None, least), default=0),
        open_images=not settings.dry_run,
    )
    assignments = []
    for task in study.tasks:
        if suited := tuple(analysis for analysis in chosen if not _lack(task, analysis)):
            assignments.append(Assignment(_suited_to(task, suited), suited))
    problems = [*_unserved(study, chosen)]
    for assignment in assignments:
        problems += _problems(assignment, settings)
    raise_together(problems)
    warn_of_idle_flags(settings, study)
    return study, assignments


def plan(settings: Settings) -> str:
    """What --dry-run prints."""
    study, assignments = select(settings)
    lines = [describe(study), "", "Steps"]
    for assignment in assignments:
        steps = [*_preparation(assignment.task, settings)]
        if assignment.needs_effects:
            steps.append("effects and responsive mask")
        names = ", ".join(analysis.name for analysis in assignment.analyses)
        lines += [f"  task {assignment.task.name}", f"    participant level: {', '.join(steps)}"]
        if settings.analysis_level == "group":
            lines.append(f"    group level: {names}")
    return "\n".join([*lines, f"Nothing was written. A run would write to {settings.output_dir}."])


def _lack(task: Task, analysis: Analysis) -> str | None:
    if analysis.needs_time_series and not task.has_time_series:
        return f"needs time series, and task {task.name} has only effect maps"
    if len(task.conditions) < analysis.min_conditions:
        wanted = "several conditions" if analysis.min_conditions > 1 else "events"
        return f"needs {wanted}, and task {task.name} has {len(task.conditions) or 'none'}"
    return None


def _unserved(study: Study, chosen: Sequence[Analysis]) -> Iterator[Problem]:
    """An analysis that suits no task is an error. One that suits only some skips the others."""
    for analysis in chosen:
        lacks = [lack for task in study.tasks if (lack := _lack(task, analysis))]
        if len(lacks) == len(study.tasks):
            remedy = "Choose another --analysis"
            if any(task.has_time_series for task in study.tasks):
                remedy += ", or another --condition-column"
            yield Problem(study.root, f"the {analysis.name} analysis {lacks[0]}", remedy)
        else:
            for lack in lacks:
                warn(f"The {analysis.name} analysis {lack}, so it skips that task.")


def _problems(assignment: Assignment, settings: Settings) -> Iterator[Problem]:
    if assignment.needs_effects:
        yield from check_effects(assignment.task, settings)
    for analysis in assignment.analyses:
        yield from analysis.check(assignment.task_for(analysis), settings)


def _suited_to(task: Task, analyses: Sequence[Analysis]) -> Task:
    def suits(person: Participant) -> bool:
        return bool(person.conditions) or any(not one.min_conditions for one in analyses)

    for person in task.participants:
        if not suits(person):
            warn(f"sub-{person.subject} has no conditions in task {task.name}, and so no effects.")
    return replace(task, participants=tuple(filter(suits, task.participants)))


def _preparation(task: Task, settings: Settings) -> Iterator[str]:
    raw = [run for person in task.participants for run in person.runs if not run.preprocessed]
    steps = {
        "motion correction": raw and "motion" not in settings.ignore,
        "slice timing": any(run.slice_times for run in raw)
        and "slicetiming" not in settings.ignore,
        "echo combination": any(len(run.images) > 1 for run in raw),
        "field maps": any(run.fieldmap for run in raw) and "fieldmaps" not in settings.ignore,
        "registration to T1w and MNI": raw and any(person.anatomy for person in task.participants),
        "brain mask": True,
        "smoothing": task.has_time_series and settings.smoothing_fwhm,
    }
    return (name for name, runs in steps.items() if runs)
