"""Give runs their events, and gather them into tasks that can be analysed."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

from boldscout.errors import Problem, warn
from boldscout.inputs import limits
from boldscout.inputs.events import (
    assign_category,
    is_named,
    parse_events,
    usable_columns,
    warn_of_lookalikes,
    within_run,
)
from boldscout.inputs.findings import Findings
from boldscout.inputs.names import label
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.separability import inseparable_conditions
from boldscout.inputs.study import BoldRun, Event, Participant, Task
from boldscout.inputs.tables import Table, read_table
from boldscout.phrases import counted, listed, quoted

UNNAMED_TASK = "unnamed"

_Events = dict[Path, tuple[Event, ...]]


def gather_tasks(found: list[FoundRun], request: Request, findings: Findings) -> list[Task]:
    """The tasks of a study. One without a usable design is an error only if it was asked for
    by name or no task has one."""
    by_task: dict[str, list[FoundRun]] = {}
    for one in found:
        by_task.setdefault(one.entities.get("task", UNNAMED_TASK), []).append(one)
    designs = [_Design(name, runs, request) for name, runs in sorted(by_task.items())]
    if not request.needs_events:
        for problem in (problem for design in designs for problem in design.problems):
            warn(f"{problem} Going on without that task's events.")
        return [design.task(findings, with_events=not design.problems) for design in designs]
    if not any(design.problems for design in designs):
        names = {name for design in designs for name in design.all_conditions}
        check_exclusions(names, request, findings)
    none_usable = all(design.flaw for design in designs)
    tasks = []
    for design in designs:
        if design.flaw is None:
            tasks.append(design.task(findings, with_events=True))
            _check_task(tasks[-1], findings)
        elif none_usable or (request.tasks and not request.keep_rest):
            findings.add(design.flaw)
            tasks.append(design.task(findings, with_events=False))
        elif request.keep_rest:
            warn(f"task-{design.name}: only networks are sought, as {design.flaw.cause}.")
            tasks.append(design.task(findings, with_events=not design.problems))
        else:
            warn(f"task-{design.name}: left out, as {design.flaw.cause}. {design.flaw.remedy}.")
    return tasks


def check_exclusions(conditions: set[str], request: Request, findings: Findings) -> None:
    """A word of --exclude-conditions that names nothing is likely a slip."""
    for pattern in request.exclude_conditions:
        if conditions and not any(is_named(name, pattern) for name in conditions):
            remedy = f"The conditions are {listed(sorted(conditions))}"
            problem = Problem("--exclude-conditions", f"there is no condition {pattern!r}", remedy)
            if request.subjects or request.sessions:  # others may have it
                warn(str(problem))
            else:
                findings.add(problem)


class _Design:
    """The events of one task."""

    def __init__(self, name: str, runs: list[FoundRun], request: Request) -> None:
        self.name, self._runs, self._request = name, runs, request
        self._findings = Findings()
        self.problems = self._findings.problems
        self.all_conditions: set[str] = set()  #: excluded ones too
        self._tables: dict[Path, Table] = {}
        self._events: _Events = {}  # by the run's image
        self._categories: dict[str, str] = {}
        self.flaw = self._read()  #: why the task as a whole has no usable design

    def task(self, findings: Findings, with_events: bool) -> Task:
        """The task, whose problems now count among `findings`."""
        if with_events:
            findings.problems += self.problems
        runs: list[BoldRun] = []
        for one in self._runs:
            findings.problems += one.findings.problems
            events = self._events.get(one.image) if with_events else None
            if events == () and self._request.needs_events and not self.flaw:
                warn(f"{one.image}: left out, as none of its events has a condition to analyse.")
            elif one.run:
                runs.append(replace(one.run, events=events or None))
        people = groupby(runs, key=lambda run: run.entities["sub"])
        participants = [Participant(subject, self.name, tuple(own)) for subject, own in people]
        return Task(self.name, tuple(participants), self._categories if with_events else {})

    def _read(self) -> Problem | None:
        paths = list(dict.fromkeys(one.events_file for one in self._runs if one.events_file))
        if not paths:
            remedy = "Add an _events.tsv for each run or, for rest, use --analysis networks"
            return Problem(self._runs[0].image, f"task {self.name} has no events file", remedy)
        for path in paths:
            with self._findings.noting():
                self._tables[path] = read_table(path, key="onset")
        column = self._request.condition_column
        if self._tables and not any(column in table for table in self._tables.values()):
            return self._wrong_column(f"the events of task {self.name} have no column {column}")
        self._read_runs()
        conditions = {event.condition for events in self._events.values() for event in events}
        if len(conditions) < max(self._request.min_conditions, 1) and not self.problems:
            cause = f"task {self.name} has {counted(len(conditions), 'condition')} in {column}"
            cause += f" ({listed(sorted(conditions))})" if conditions else ""
            needed = max(self._request.min_conditions, 1)
            return self._wrong_column(f"{cause}, and the analysis needs at least {needed}")
        with self._findings.noting():
            self._read_categories(conditions)
        return None

    def _read_runs(self) -> None:
        n_unnamed = 0
        for one in self._runs:
            if one.events_file is None:
                cause = "it has no events file, though other runs of its task have"
                remedy = "Add its _events.tsv, or leave it out with --bids-filter-file"
                self._findings.add(Problem(one.image, cause, remedy))
            elif one.events_file in self._tables:
                with self._findings.noting():
                    n_unnamed += self._read_run(one, self._tables[one.events_file])
        if n_unnamed:
            warn(
                f"task-{self.name}: left out {counted(n_unnamed, 'row')} of the events with n/a "
                f"as the onset or {self._request.condition_column}."
            )

    def _read_run(self, one: FoundRun, table: Table) -> int:
        parsed = parse_events(table, self._request.condition_column)
        events = parsed.events
        names = {event.condition for event in events}
        self.all_conditions |= names
        if one.run and one.n_volumes:
            events = within_run(
                events, one.run.start_time + one.n_volumes * one.run.t_r, table.path
            )
        patterns = self._request.exclude_conditions
        excluded = {name for name in names for pattern in patterns if is_named(name, pattern)}
        self._events[one.image] = tuple(e for e in events if e.condition not in excluded)
        return parsed.n_unnamed

    def _read_categories(self, conditions: set[str]) -> None:
        if (column := self._request.category_column) is None:
            return
        for table in self._tables.values():
            names = table.text(self._request.condition_column)
            for name, category in zip(names, table.text(column), strict=True):
                if name is None or category is None or name not in conditions:
                    continue
                remedy = "Give --category-column a column with one value for each condition"
                assign_category(self._categories, name, category, table.path, remedy)

    def _wrong_column(self, cause: str) -> Problem:
        tables = list(self._tables.values())
        usable = usable_columns(tables, max(self._request.min_conditions, 1))
        choices = listed(f"{name} ({counted(n, 'value')})" for name, n in usable.items())
        remedy = f"Choose a --condition-column from: {choices}"
        if not usable:
            remedy = "No column would do as --condition-column; choose another --analysis or task"
        return Problem(tables[0].path, cause, remedy)


def _check_task(task: Task, findings: Findings) -> None:
    warn_of_lookalikes(task.conditions, f"task-{task.name}")
    warn_of_lookalikes(task.categories.values(), f"task-{task.name}")
    with findings.noting():
        remedy = "Choose a coarser --condition-column"
        n_conditions, most = len(task.conditions), limits.CONDITIONS_PER_TASK
        limits.check_limit(f"task-{task.name}", n_conditions, most, "conditions", remedy)
        for person in task.participants:
            if tied := inseparable_conditions([run.events or () for run in person.runs]):
                cause = (
                    f"the design cannot tell apart the conditions {quoted(tied)}: "
                    "the events of one coincide with those of the others"
                )
                where = label({"sub": person.subject, "task": task.name}) + "*_events.tsv"
                findings.add(Problem(where, cause, "Leave one out with --exclude-conditions"))
