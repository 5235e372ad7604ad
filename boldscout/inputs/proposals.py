"""Flags that a study might be given, and trials of them on a sample of its runs."""

import shlex
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from boldscout.errors import InputError, StudyWarning
from boldscout.inputs import hints, vocabulary
from boldscout.inputs.assembly import Assembler
from boldscout.inputs.columns import Column, survey
from boldscout.inputs.conditions import Role, is_named
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.task_events import TaskEvents

_SAMPLED_RUNS = 24  # flags are tried on whole participants, until they have this many runs
_MOST_MODULATORS = 5
_MOST_CROSSED = 64  # conditions; a column that would make more is offered by itself
#: Flags that add to their earlier values when they are given again.
_ADDITIVE = ("select_events", "exclude_conditions", "nuisance_conditions", "modulators")

Flags = dict[str, Any]  #: values for fields of `Request`
Sources = Sequence[TaskEvents]


def spelled(flags: Flags) -> str:
    """As they are typed in a shell."""
    words = []
    for name, value in flags.items():
        flag = "--task-id" if name == "tasks" else f"--{name.replace('_', '-')}"
        values = () if value is True else value if isinstance(value, tuple) else (str(value),)
        if any(word.startswith("-") for word in values):
            words += [f"{flag}={shlex.quote(word)}" for word in values]
        else:
            words += [flag, *map(shlex.quote, values)]
    return " ".join(words)


@contextmanager
def quietly() -> Iterator[None]:
    """For trials, whose warnings are about a design that nobody asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        yield


class Proposer:
    """`sources` are all of the study's tasks; each method takes those that it is about."""

    def __init__(self, sources: Sources, assembler: Assembler, request: Request) -> None:
        self._sources, self._assembler = sources, assembler
        self._request = replace(request, advance=None)
        self._surveys: dict[tuple[str, ...], list[Column]] = {}

    def columns(self, sources: Sources) -> list[Column]:
        key = tuple(source.name for source in sources)
        if key not in self._surveys:
            self._surveys[key] = survey([t for source in sources for t in source.tables.values()])
        return self._surveys[key]

    def labelling(self, sources: Sources) -> list[Column]:
        """The unused columns that could name conditions, the most likely first."""
        request = self._request
        used = (*request.condition_column.split("+"), *request.modulators, *request.selections)
        columns = [c for c in self.columns(sources) if c.can_label and not c.is_behaviour]
        return sorted(
            (column for column in columns if column.name not in (*used, request.category_column)),
            key=lambda column: (
                column.is_numeric or not vocabulary.names_conditions(column.name),
                column.is_numeric and column.can_modulate,
                -column.n_values,
            ),
        )

    def quantities(self, sources: Sources) -> tuple[str, ...]:
        used = self._request.condition_column.split("+")
        names = (c.name for c in self.columns(sources) if c.can_modulate and not c.is_behaviour)
        names = (
            name for name in names if name not in used and not vocabulary.names_conditions(name)
        )
        return tuple(names)[:_MOST_MODULATORS]

    def other_designs(self, sources: Sources) -> list[Flags]:
        """Columns of words as conditions, then columns of numbers as modulators or conditions."""
        columns = self.labelling(sources)
        designs: list[Flags] = [{"condition_column": column.name} for column in columns]
        if not self._request.modulators and (quantities := self.quantities(sources)):
            n_words = sum(not column.can_modulate for column in columns)
            designs[n_words:n_words] = [{"modulators": quantities}, {"modulators": quantities[:2]}]
        return designs

    def use_of(self, column: Column, sources: Sources) -> Flags:
        """A column as finer conditions, as their categories, or as a second factor."""
        rows = [
            (row.label.name, cell)
            for run in hints.with_cells(sources, column.name)
            for row, cell in run
            if row.label.role is Role.CONDITION
        ]
        n_trials = sum(
            n for s in sources for label, n in s.labels.items() if label.role is Role.CONDITION
        )
        if len(rows) < n_trials / 2 and not self._request.join_tasks:
            return {}  # it describes some conditions only
        pairs = set(rows)
        n_names, n_cells = len({name for name, _ in pairs}), len({cell for _, cell in pairs})
        if len(pairs) == n_names:
            is_coarser = 1 < n_cells < n_names and not self._request.category_column
            return {"category_column": column.name} if is_coarser else {}
        if len(pairs) == n_cells or len(pairs) > _MOST_CROSSED or self._request.modulators:
            return {"condition_column": column.name}
        return {"condition_column": f"{self._request.condition_column}+{column.name}"}

    def refined(self, flags: Flags, sources: Sources) -> Flags:
        """`flags`, with all else that would be advised once they were given."""
        flags, runs = dict(flags), self._sample(sources)

        def reread() -> list[TaskEvents]:
            return self._assembler.read(runs, self._with(flags))

        trial = reread()
        is_open = not self._with(flags).select_events
        if is_open and (word := hints.selection(trial, self.columns(sources))):
            flags["select_events"] = (word,)
            trial = reread()
        if rest := hints.rest_names(trial):
            flags["exclude_conditions"] = tuple(rest)
            trial = reread()
        if self._request.min_repeats == 1 and (least := hints.least_repeats(trial)):
            flags["min_repeats"] = least
        return flags

    def scoped(self, flags: Flags, sources: Sources) -> Flags:
        """`flags` for these tasks alone, since other tasks have other columns."""
        others = [s for s in self._sources if s not in sources and s.tables]
        is_needed = others and not (self._request.join_tasks and all(s.flaw for s in others))
        return {"tasks": tuple(source.name for source in sources)} | flags if is_needed else flags

    def spelled(self, flags: Flags) -> str:
        replaces = "tasks" in flags and self._request.tasks
        return "(in place of your own task labels) " * bool(replaces) + spelled(flags)

    def _with(self, flags: Flags) -> Request:
        added = {
            name: getattr(self._request, name) + flags[name] for name in _ADDITIVE if name in flags
        }
        return replace(self._request, **flags | added)

    def _sample(self, sources: Sources) -> list[FoundRun]:
        """The sound runs of the participants who have most, and of one for each task at least."""
        runs = []
        for source in sources:
            failed = {found.image for found in source.failed_runs}
            runs += [found for found in source.runs if found.image not in failed]
        chosen: set[str] = set()
        n_runs, tasks_left = 0, {found.entities.get("task") for found in runs}
        for subject, count in Counter(found.entities["sub"] for found in runs).most_common():
            if n_runs >= _SAMPLED_RUNS and not tasks_left:
                break
            tasks = {f.entities.get("task") for f in runs if f.entities["sub"] == subject}
            if n_runs < _SAMPLED_RUNS or tasks & tasks_left:
                chosen.add(subject)
                n_runs, tasks_left = n_runs + count, tasks_left - tasks
        return [found for found in runs if found.entities["sub"] in chosen]

    def works(self, flags: Flags, sources: Sources, *, all_needed: bool = True) -> bool:
        """Whether, with `flags`, these tasks are usable: all of them or, failing that, most."""
        request = self._with(flags)
        try:
            trial = self._assembler.read(self._sample(sources), request)
            candidates = self._assembler.assemble(trial, request)
        except InputError:
            return False
        usable = [candidate for candidate in candidates if candidate.is_usable]
        names = {alias for source in trial for label in source.labels for alias in label.aliases}
        # The user's own words must still name something.
        words = (*self._request.exclude_conditions, *self._request.nuisance_conditions)
        is_orphaned = not all(any(is_named(name, word) for name in names) for word in words)
        if is_orphaned and flags.keys() & {"tasks", "condition_column"}:
            return False
        if any(candidate.problems for candidate in usable):
            return False
        n_usable = sum(len(candidate.sources) for candidate in usable)
        return n_usable == len(sources) or (
            not all_needed and not request.tasks and 2 * n_usable > len(sources)
        )
