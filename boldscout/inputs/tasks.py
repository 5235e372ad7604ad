"""Give runs their events, and gather them into the tasks that are analysed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from boldscout.errors import Problem, warn
from boldscout.inputs.advice import Adviser
from boldscout.inputs.assembly import Assembler, Candidate
from boldscout.inputs.conditions import is_named, is_value
from boldscout.inputs.findings import Findings
from boldscout.inputs.joining import join_runs, with_baselines
from boldscout.inputs.labels import warn_of_lookalikes
from boldscout.inputs.names import label
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.study import Task, in_order
from boldscout.inputs.task_events import TaskEvents
from boldscout.inputs.text import parse_number
from boldscout.phrases import listed, quoted

_MOST_RUNS_TO_EXCLUDE = 8  # more are better mended than listed


@dataclass(frozen=True)
class Gathered:
    """The tasks of a study, with the `advice` and `alternatives` of `Study`."""

    tasks: list[Task]
    advice: tuple[str, ...] = ()
    alternatives: tuple[str, ...] = ()


def gather_tasks(
    runs: list[FoundRun], assembler: Assembler, request: Request, findings: Findings
) -> Gathered:
    """The tasks of a study.

    One that is unusable is left out with a warning. It is an error if it was asked for by name,
    if no task is usable, or if its files or design are faulty and it is most of the study.
    """
    sources = assembler.read(runs, request)
    if not request.join_tasks:
        warn_of_lookalikes((source.name for source in sources), "The task labels")
    if not request.needs_events:
        return Gathered(_for_networks(sources, request, findings))
    candidates = assembler.assemble(sources, request)
    usable = [candidate for candidate in candidates if candidate.is_usable]
    adviser = Adviser(sources, assembler, request)
    rest: list[Task] = []
    for candidate in candidates:
        is_wanted = not usable or (request.tasks and not request.keep_rest)
        is_main = candidate.is_hopeless and candidate.n_runs > sum(c.n_runs for c in usable)
        if candidate.is_usable or is_wanted or is_main:
            _note_problems(candidate, adviser, findings)
        else:
            rest += _set_aside(candidate, adviser, request)
    _check_words([source for source in sources if not source.flaw], request, findings)
    if findings.problems:
        _offer_exclusion([source for task in usable for source in task.sources], findings)
        findings.hints += [] if usable else adviser.joining(candidates)
        return Gathered([candidate.task for candidate in usable])
    tasks = [_finished(candidate, request) for candidate in usable]
    if request.join_tasks and rest:
        joined = join_runs([*tasks, *rest])
        names = sorted({*tasks[0].joined, *(task.name for task in rest)})
        tasks, rest = [replace(tasks[0], participants=joined.participants, joined=tuple(names))], []
    tasks = sorted([*tasks, *rest], key=lambda task: task.name)
    return Gathered(tasks, *adviser.review(candidates))


def check_names(conditions: Iterable[str], request: Request, findings: Findings) -> None:
    """Words of --exclude-conditions and --nuisance-conditions that name nothing."""
    names = in_order(conditions)
    if both := sorted({*request.exclude_conditions} & {*request.nuisance_conditions}):
        warn(f"--exclude-conditions and --nuisance-conditions both name {quoted(both)}: excluded.")
    for flag, patterns in [
        ("--exclude-conditions", request.exclude_conditions),
        ("--nuisance-conditions", request.nuisance_conditions),
    ]:
        for pattern in patterns:
            if names and not any(is_named(name, pattern) for name in names):
                remedy = f"The conditions are {listed(names)}"
                problem = Problem(flag, f"there is no condition {pattern!r}", remedy)
                request.report_unmatched(problem, findings)


def _for_networks(sources: list[TaskEvents], request: Request, findings: Findings) -> list[Task]:
    tasks = []
    for source in sources:
        for problem in (line for lines in source.run_problems.values() for line in lines):
            warn(f"{problem} Going on without that task's events.")
        findings.problems += [line for found in source.runs for line in found.findings.problems]
        tasks.append(source.task(with_events=not source.run_problems and not request.join_tasks))
    return [join_runs(tasks)] if request.join_tasks else tasks


def _note_problems(candidate: Candidate, adviser: Adviser, findings: Findings) -> None:
    if candidate.flaw:
        findings.add(adviser.with_remedy(candidate))
        findings.problems += [line for s in candidate.sources for line in s.problems]
    else:
        findings.problems += candidate.problems
        if candidate.is_hopeless and (flags := adviser.mending_flags(candidate)):
            findings.hints.append(f"This would work: {flags}")


def _set_aside(candidate: Candidate, adviser: Adviser, request: Request) -> list[Task]:
    """Warn that a task is not analysed. Returns its runs, if networks can use them."""
    where = f"task-{candidate.task.name}"
    if candidate.flaw:
        flaw = adviser.with_remedy(candidate)
        cause = flaw.cause.replace(f"of task {candidate.task.name}", "there")
        cause = cause.replace(f"task {candidate.task.name}", "it")
        reason = f"as {cause}. {flaw.remedy}"
    else:
        cause = reason = f"as it cannot be used ({candidate.problems[0].rpartition('. ')[0]})"
        if flags := adviser.mending_flags(candidate):
            reason += f". This would work: {flags}"
    runs = (found for source in candidate.sources for found in source.runs)
    if request.keep_rest and not any(found.findings.problems for found in runs):
        warn(f"{where}: only networks are sought, as {cause.removeprefix('as ')}.")
        return [source.task(with_events=False) for source in candidate.sources]
    warn(f"{where}: left out, {reason}")
    return []


def _finished(candidate: Candidate, request: Request) -> Task:
    for source in candidate.sources:
        source.warn_of_gaps()
    pictures = [picture for source in candidate.sources for picture in source.pictures().items()]
    # A model's regressors are not rows of the events, and so have no stimuli.
    task = replace(candidate.task, pictures={} if request.model else dict(pictures))
    if not request.keep_rest:
        people = [
            replace(person, runs=tuple(run for run in person.runs if run.events or run.modulations))
            for person in task.participants
        ]
        for person in (person for person in people if not person.runs):
            warn(f"sub-{person.subject}: left out of task {task.name}, for want of conditions.")
        task = replace(task, participants=tuple(person for person in people if person.runs))
    if request.model:
        task = replace(task, contrasts=request.model.contrasts_for(task.conditions))
    # A slip can make a condition rare, or keep a row from being selected.
    labels = [label for source in candidate.sources for label in source.labels]
    warn_of_lookalikes({label.name for label in labels}, f"task-{task.name}")
    tables = [table for source in candidate.sources for table in source.tables.values()]
    for column in request.selections:
        cells = {cell for table in tables if column in table for cell in table.text(column) if cell}
        words = {cell for cell in cells if parse_number(cell) is None}  # 1 selects 1.0 too
        warn_of_lookalikes(words, f"task-{task.name}")
    warn_of_lookalikes(task.categories.values(), f"task-{task.name}")
    return with_baselines(task) if request.join_tasks and not request.shared_baseline else task


def _check_words(sources: Sequence[TaskEvents], request: Request, findings: Findings) -> None:
    """Names, columns and values that are found in none of the tasks."""
    if not sources or any(source.run_problems for source in sources):
        return
    labels = (label for source in sources for label in source.labels)
    names = {alias for label in labels for alias in label.aliases}
    check_names(names.union(*(source.variables for source in sources)), request, findings)
    tables = [table for source in sources for table in source.tables.values()]
    for column in set.intersection(*(set(source.lacking) for source in sources)):
        remedy = f"They have {listed(filter(None, tables[0].header), 30)}"
        findings.add(Problem(tables[0].path, f"no task's events have a column {column}", remedy))
    for column, lists in request.selections.items():
        cells = {cell for table in tables if column in table for cell in table.text(column)}
        for values in (values for values in lists if cells and values not in cells):
            for value in values.split(","):
                if not any(is_value(cell, value) for cell in cells):
                    remedy = f"Its values are {listed(in_order(filter(None, cells)))}"
                    problem = Problem("--select-events", f"no row has {column}={value}", remedy)
                    request.report_unmatched(problem, findings)


def _offer_exclusion(sources: Sequence[TaskEvents], findings: Findings) -> None:
    failed = [found.entities for source in sources for found in source.failed_runs]
    # Without its ending, a name with no run- would also match the runs that add an acq- or a run-.
    names = [label(entities) + "_bold" * ("run" not in entities) for entities in failed]
    if 0 < len(names) <= _MOST_RUNS_TO_EXCLUDE:
        findings.hints.append(f"To go on without those runs, add --exclude-runs {' '.join(names)}")
