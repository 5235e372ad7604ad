"""The events of one task label, read as the user's flags ask."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path

from boldscout.errors import InputError, Problem, warn
from boldscout.inputs.conditions import (
    TASK_COLUMN,
    Label,
    Labeller,
    Role,
    crossed_columns,
    is_value,
)
from boldscout.inputs.events import (
    RunEvents,
    assign_category,
    centred_modulations,
    read_rows,
    within_run,
)
from boldscout.inputs.findings import Findings
from boldscout.inputs.labels import one_spelling
from boldscout.inputs.model_events import model_events
from boldscout.inputs.pictures import find_picture
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.study import Participant, Task
from boldscout.inputs.tables import Table, read_table
from boldscout.inputs.text import parse_number
from boldscout.phrases import counted, listed

Levels = dict[str, dict[str, str]]  #: for each column, what its values mean


class EventFiles:
    """A study's events tables, each read once however many designs are tried on it."""

    def __init__(self, read_levels: Callable[[Path], Levels]) -> None:
        self._read_levels = read_levels
        self._tables: dict[Path, Table | InputError] = {}
        self._levels: dict[Path, Levels] = {}
        self._spellings: dict[tuple[str, tuple[Path, ...]], dict[str, str]] = {}

    def table(self, path: Path) -> Table:
        if path not in self._tables:
            try:
                self._tables[path] = read_table(path, key="onset")
            except InputError as error:
                self._tables[path] = error
        if isinstance(table := self._tables[path], InputError):
            raise table
        return table

    def respellings(self, column: str, paths: tuple[Path, ...]) -> dict[str, str]:
        """The labels in a column of these tables that are another way to write a number there."""
        if (column, paths) not in self._spellings:
            names: set[str] = set()
            for path in paths:
                with suppress(InputError):  # it is reported with its run
                    names.update(filter(None, self.table(path).text(column)))
            spellings = one_spelling(names, f"The events' {column}")
            self._spellings[column, paths] = {k: v for k, v in spellings.items() if k != v}
        return self._spellings[column, paths]

    def levels(self, path: Path) -> Levels:
        if path not in self._levels:
            self._levels[path] = self._read_levels(path)
        return self._levels[path]


class TaskEvents:
    """One task label's runs with their events. What is wrong is recorded, not raised."""

    def __init__(
        self,
        name: str,
        runs: Sequence[FoundRun],
        files: EventFiles,
        request: Request,
        joined: Sequence[FoundRun] = (),
    ) -> None:
        self._with_same_labels = joined or runs
        self.name, self.runs, self._files, self._request = name, runs, files, request
        self.tables: dict[Path, Table] = {}  #: by the run's image
        self.designs: dict[Path, RunEvents] = {}  #: by the run's image
        self.run_problems: dict[Path, list[str]] = {}  #: of the events, by the run's image
        self.categories: dict[str, str] = {}
        self.lacking: list[str] = []  #: columns that a joined task does without
        self.variables: set[str] = set()  #: the regressors of --model that some run has
        self._empty: set[Path] = set()  # the images of the runs that have no events
        self.flaw = self._read()  #: why the task as a whole has no design

    @cached_property
    def labels(self) -> Counter[Label]:
        """How many rows have each label."""
        return Counter(row.label for design in self.designs.values() for row in design.rows)

    @property
    def failed_runs(self) -> list[FoundRun]:
        """Those with a faulty file. The image of a run that is left out does not matter."""
        return [found for found in self.runs if self._problems_of(found)]

    @property
    def problems(self) -> list[str]:
        return [line for found in self.runs for line in self._problems_of(found)]

    def meanings(self, label: Label) -> list[str]:
        """What events.json says of the values that name a condition."""
        levels = self._files.levels(next(iter(self.tables.values())).path)
        return [
            meaning
            for column, value in label.parts
            for code, meaning in levels.get(column.lower(), {}).items()
            if is_value(value, code)
        ]

    def pictures(self) -> dict[str, Path]:
        """The picture that each condition's first `stim_file` names, where it is there."""
        first: dict[str, tuple[Path, str]] = {}
        for image, design in self.designs.items():
            table = self.tables[image]
            cells = table.text("stim_file") if table.header.count("stim_file") == 1 else None
            for event, label, position in design.rows:
                if cells and label.role is Role.CONDITION and (name := cells[position]):
                    first.setdefault(event.condition, (table.path, name))
        found = {condition: find_picture(*named) for condition, named in first.items()}
        return {condition: path for condition, path in found.items() if path}

    def task(self, with_events: bool = True) -> Task:
        """The runs that have no problem, with or without their events."""
        runs = []
        for found in self.runs:
            if found.run is None:
                continue
            design = self.designs.get(found.image) if with_events else None
            runs.append(
                found.run
                if design is None
                else replace(
                    found.run,
                    events=design.events or None,
                    modulations=design.modulations,
                    nuisance_events=design.nuisance_events,
                )
            )
        by_subject = groupby(runs, key=lambda run: run.entities["sub"])
        people = tuple(Participant(label, self.name, tuple(runs)) for label, runs in by_subject)
        if not with_events:
            return Task(self.name, people)
        # Words explain themselves, and their Levels are whole sentences.
        levels = {
            label.name: ", ".join(meanings)
            for label in self.labels
            if any(parse_number(value) is not None for _, value in label.parts)
            and (meanings := self.meanings(label))
        }
        return Task(self.name, people, self.categories, levels)

    def warn_of_gaps(self) -> None:
        """Say which runs and rows are not analysed."""
        fate = "used for networks only" if self._request.keep_rest else "left out"
        n_unnamed = n_partial = 0
        for found in self.runs if self._request.needs_events else ():
            if found.image in self._empty:
                lack = "its events file is empty" if found.events_file else "it has no events file"
                warn(f"{found.image}: {fate}, as {lack}.")
            elif design := self.designs.get(found.image):
                if not (design.events or design.modulations):
                    warn(
                        f"{found.image}: {fate}, as none of its events has a condition to analyse."
                    )
                n_partial += sum(r.label.kind == "n/a" and r.label.is_selected for r in design.rows)
                n_unnamed += sum(row.label.role is Role.UNNAMED for row in design.rows)
                n_unnamed += self.tables[found.image].numbers("onset").count(None)
        where, column = f"task-{self.name}", self._request.condition_column
        if n_unnamed:
            rows = counted(n_unnamed, "row")
            warn(f"{where}: left out {rows} of the events with n/a as the onset or {column}.")
        if n_partial:
            rows = counted(n_partial, "row")
            warn(f"{where}: {rows} with n/a in part of {column} became nuisance.")
        if self.lacking:
            warn(f"{where}: joined without {listed(self.lacking)}, which its events do not have.")

    def _problems_of(self, found: FoundRun) -> list[str]:
        if found.image in self._empty and not self._request.keep_rest and not self.flaw:
            # It is left out, unless the trouble is that several events files apply to it.
            return [line for line in found.findings.problems if "_events.tsv" in line]
        return [*self.run_problems.get(found.image, ()), *found.findings.problems]

    def _read(self) -> Problem | None:
        if all(found.events_file is None for found in self.runs):
            remedy = "Add an _events.tsv for each run or, for rest, use --analysis networks"
            return Problem(self.runs[0].image, f"task {self.name} has no events file", remedy)
        empty = list(filter(self._has_no_events, self.runs))
        if len(empty) > len(self.runs) / 2:
            runs = counted(len(self.runs), "run")
            cause = f"task {self.name} has no events for {len(empty)} of {runs}"
            if empty[0].events_file:
                cause = f"the file is empty; {cause}"
            remedy = "Restore their _events.tsv, or leave them out with --exclude-runs"
            return Problem(empty[0].events_file or empty[0].image, cause, remedy)
        self._empty = {found.image for found in empty}
        self._for_each_run(self._read_table)
        if not self.tables:
            return None
        self._spell_alike()
        if self._request.model:
            self._for_each_run(self._read_by_model)
            return None
        return self._read_by_columns()

    def _has_no_events(self, found: FoundRun) -> bool:
        self._request.note_progress(1)
        if found.events_file is None:
            return True
        try:
            return not self._files.table(found.events_file)
        except InputError:
            return found.events_file.is_file() and found.events_file.stat().st_size == 0

    def _spell_alike(self) -> None:
        paths = tuple(run.events_file for run in self._with_same_labels if run.events_file)
        naming = crossed_columns(self._request.condition_column, self.tables.values())
        for column in filter(None, [*naming, self._request.category_column]):
            if changes := self._files.respellings(column, paths):
                self.tables = {
                    k: table.respelled(column, changes) for k, table in self.tables.items()
                }

    def _read_by_model(self, found: FoundRun) -> None:
        assert self._request.model is not None
        design, names = model_events(self._request.model, self.tables[found.image], self._request)
        self.variables |= names
        self._keep(found, design)

    def _read_by_columns(self) -> Problem | None:
        request, tables = self._request, list(self.tables.values())
        columns = crossed_columns(request.condition_column, tables)
        wanted = [*columns, *request.selections, *request.modulators]
        absent = [name for name in wanted if not any(name in table for table in tables)]
        absent = [name for name in absent if name != TASK_COLUMN or name not in columns]
        if request.modulators and columns == [Request.condition_column] and columns[0] in absent:
            absent.remove(columns.pop())
        naming = [name for name in columns if name not in absent]
        can_be_named = naming == columns or set(naming) - {TASK_COLUMN}
        if absent and not (request.join_tasks and can_be_named):
            cause = f"the events of task {self.name} have no column {listed(absent)}"
            remedy = f"They have {listed(filter(None, tables[0].header), 30)}"
            return Problem(tables[0].path, cause, remedy)
        self.lacking = absent
        selecting = [name for name in request.selections if name not in absent]
        labeller = Labeller(self.name, naming, selecting, request)
        modulators = [name for name in request.modulators if name not in absent]

        def read(found: FoundRun) -> None:
            table = self.tables[found.image]
            self._keep(found, RunEvents(read_rows(table, labeller.labels(table))))
            rows = self.designs[found.image].rows
            modulations = centred_modulations(table, rows, modulators)
            self.designs[found.image] = RunEvents(rows, modulations)
            self._read_categories(table, self.designs[found.image])

        self._for_each_run(read)
        return None

    def _for_each_run(self, read: Callable[[FoundRun], None]) -> None:
        for found in self.runs:
            if found.image not in self._empty and found.image not in self.run_problems:
                findings = Findings()
                with findings.noting():
                    read(found)
                if findings.problems:
                    self.run_problems[found.image] = findings.problems

    def _read_table(self, found: FoundRun) -> None:
        assert found.events_file is not None
        self.tables[found.image] = self._files.table(found.events_file)

    def _keep(self, found: FoundRun, design: RunEvents) -> None:
        if found.run and found.n_volumes:
            end = found.run.start_time + found.n_volumes * found.run.t_r
            design = replace(
                design, rows=within_run(design.rows, end, self.tables[found.image].path)
            )
        self.designs[found.image] = design

    def _read_categories(self, table: Table, design: RunEvents) -> None:
        if (column := self._request.category_column) is None:
            return
        is_task = column == TASK_COLUMN and column not in table
        cells = [self.name] * len(table) if is_task else table.text(column)
        remedy = "Give --category-column a column with one value for each condition"
        for event, label, position in design.rows:
            if label.role is Role.CONDITION and (category := cells[position]) is not None:
                assign_category(self.categories, event.condition, category, table.path, remedy)
