"""Read the study, decide which analyses each task gets, and check all that can be checked early."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from boldscout.errors import Problem, raise_together, warn
from boldscout.inputs import read_study
from boldscout.inputs.atlas import read_atlas, table_of
from boldscout.inputs.participants import with_column, without_missing_codes
from boldscout.inputs.plan import describe_alternatives
from boldscout.inputs.study import Participant, Study, Task
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.engine.display import Display
from boldscout.workflows.engine.resources import without_garbage_collection
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.effects.checks import DesignCheck, check_contrasts
from boldscout.workflows.stages.idle_flags import warn_of_idle_flags

_RUNS_WORTH_A_BAR = 500  # fewer are read in a few seconds
_BAR_STEPS = 100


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


class _ReadingBar:
    """Shows how far the reading of a large study has come."""

    def __init__(self, display: Display | None) -> None:
        self._display, self._n_shown = display, -1

    def __call__(self, n_runs: int, share: float) -> None:
        if self._display is None or n_runs < _RUNS_WORTH_A_BAR:
            return
        if self._n_shown < 0:
            self._display.start_phase(f"Checking {n_runs:,} runs", _BAR_STEPS)
            self._n_shown = 0
        while self._n_shown < int(share * _BAR_STEPS):
            self._display.step_finished()
            self._n_shown += 1

    def close(self) -> None:
        if self._display and self._n_shown >= 0:
            self._display.end_phase()


def _read(
    settings: Settings,
    chosen: Sequence[Analysis],
    progress: _ReadingBar,
    while_validating: Callable[[], None] | None,
) -> Study:
    least = [analysis.min_conditions for analysis in chosen]
    return read_study(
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
        exclude_runs=settings.exclude_runs,
        join_tasks=settings.join_tasks,
        shared_baseline=settings.shared_baseline,
        select_events=settings.select_events,
        nuisance_conditions=settings.nuisance_conditions,
        min_repeats=settings.min_repeats,
        modulators=settings.modulators,
        model=settings.model,
        check_design=DesignCheck(settings.high_pass),
        progress=progress,
        while_validating=while_validating,
    )


def select(
    settings: Settings,
    needs: Analysis | None = None,
    display: Display | None = None,
    while_validating: Callable[[], None] | None = None,
) -> tuple[Study, list[Assignment]]:
    """`needs` stands in for the analyses, where only a shared stage is to run."""
    chosen = (
        [needs] if needs else [ANALYSES[name] for name in ANALYSES if name in settings.analysis]
    )
    with closing(_ReadingBar(display)) as bar, without_garbage_collection():
        study = _read(settings, chosen, bar, while_validating)
    for advice in study.advice:
        warn(advice)
    assignments = []
    for task in study.tasks:
        for column in filter(None, [settings.group_column, *settings.covariates]):
            task = with_column(task, column)
        for column in settings.covariates:
            task = without_missing_codes(task, column)
        if suited := tuple(analysis for analysis in chosen if not _lack(task, analysis)):
            assignments.append(Assignment(_suited_to(task, suited), suited))
    problems = [*_unserved(study, chosen)]
    for assignment in assignments:
        problems += _problems(assignment, settings)
    raise_together(problems)
    if settings.atlas and not settings.dry_run:
        read_atlas(settings.atlas, table_of(settings.atlas))  # refused now, not after the fits
    warn_of_idle_flags(settings, study)
    if display and study.alternatives and not settings.dry_run:
        display.say("\n".join(describe_alternatives(study)).lstrip())
    return study, assignments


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
        yield from check_contrasts(assignment.task, settings)
    for analysis in assignment.analyses:
        yield from analysis.check(assignment.task_for(analysis), settings)


def _suited_to(task: Task, analyses: Sequence[Analysis]) -> Task:
    def suits(person: Participant) -> bool:
        return bool(person.conditions) or any(not one.min_conditions for one in analyses)

    for person in task.participants:
        if not suits(person):
            warn(f"sub-{person.subject} has no conditions in task {task.name}, and so no effects.")
    return replace(task, participants=tuple(filter(suits, task.participants)))
