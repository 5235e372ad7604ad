"""Advice on a study's design. Flags are tried on a sample of its runs before they are offered."""

import shlex
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

from boldscout.errors import InputError, Problem, StudyWarning
from boldscout.inputs import hints, vocabulary
from boldscout.inputs.assembly import Assembler, Candidate, failed_runs
from boldscout.inputs.columns import Column, survey
from boldscout.inputs.conditions import TASK_COLUMN, Role, is_named
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.study import Task
from boldscout.inputs.task_events import TaskEvents
from boldscout.phrases import counted, listed, quoted

_SAMPLED_RUNS = 24  # flags are tried on whole participants, until they have this many runs
_MOST_OFFERED = 5  # columns for one task
_MOST_ALTERNATIVES = 16  # for the whole study
_MOST_CROSSED = 64  # conditions; a column that would make more is offered by itself
#: A column with this many times as many values as there are conditions tells stimuli apart.
_MANY_TIMES = 5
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


def joining_advice(
    tasks: Sequence[Task], is_whole_study: bool, request: Request
) -> tuple[str, Flags] | None:
    """Why some of `tasks` look like one experiment, and the flags that join them."""
    group, reason = hints.one_experiment(tasks)
    if not group:
        return None
    names = tuple(task.name for task in group)
    flags: Flags = {} if is_whole_study and len(group) == len(tasks) else {"tasks": names}
    flags["join_tasks"] = True
    words = f"The tasks {listed(names, 4)} {reason}, and are each analysed by themselves. "
    crossed = f"{TASK_COLUMN}+{request.condition_column}"
    if ambiguous := hints.ambiguous_names(group):
        flags["condition_column"] = crossed
        words += (
            f"By events.json, {quoted(ambiguous, 4)} mean different things in different tasks. "
        )
    elif max(Counter(name for task in group for name in task.conditions).values()) > 1:
        words += (
            "Equal names would become one condition; if they mean different things, also cross "
            f"the column with the task, as {crossed}. "
        )
    return f"{words}If they are one experiment, add", flags


class Adviser:
    def __init__(self, sources: Sources, assembler: Assembler, request: Request) -> None:
        self._sources, self._assembler = sources, assembler
        self._request = replace(request, advance=None)
        self._surveys: dict[tuple[str, ...], list[Column]] = {}

    def with_remedy(self, candidate: Candidate) -> Problem:
        """The flaw of a task, with the flags and columns that would mend it."""
        flaw, sources = candidate.flaw, candidate.sources
        assert flaw is not None
        if self._request.model or not any(source.tables for source in sources):
            return flaw
        with _quietly():
            columns = sorted(self._columns(sources), key=lambda column: column.is_behaviour)
            usable = [
                f"{column.name} ({counted(column.n_values, 'value')})"
                for column in [column for column in columns if column.can_label][
                    : 2 * _MOST_OFFERED
                ]
                if self._works({"condition_column": column.name}, sources)
            ]
        best = self.mending_flags(candidate)
        sentences = [flaw.remedy] if self._has_design_flags or not (best or usable) else []
        if best:
            sentences.append(f"This would work: {best}")
        if usable:
            verb = "Or choose" if best else "Choose"
            sentences.append(f"{verb} a --condition-column from: {', '.join(usable)}")
        return replace(flaw, remedy=_as_lines(sentences))

    def mending_flags(self, candidate: Candidate) -> str | None:
        """Flags that make an unusable task usable, for the most likely meaning of its columns."""
        sources = candidate.sources
        if self._request.model:
            return None
        with _quietly():
            tries = self._other_designs(sources)
            if not any(source.flaw for source in sources):
                tries.insert(0, {})
            for flags in tries[:_MOST_OFFERED]:
                flags = self._refined(flags, sources)
                if flags and self._works(self._scoped(flags, sources), sources):
                    return self._spelled(self._scoped(flags, sources))
        return None

    def review(self, candidates: Sequence[Candidate]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Warnings about the usable tasks, and other designs that their columns allow."""
        usable = [candidate for candidate in candidates if candidate.is_usable]
        with _quietly():
            by_stimulus, advice = self._roles(usable)
            settled = [candidate for candidate in usable if candidate not in by_stimulus]
            sources = [source for candidate in settled for source in candidate.sources]
            advice += self._joining([c for c in candidates if c not in by_stimulus])
            advice += self._names(sources, are_scoped=bool(by_stimulus))
            advice += [line for candidate in settled for line in self._rows(candidate)]
            others = (line for candidate in usable for line in self._alternatives(candidate))
            return tuple(advice), tuple(islice(others, _MOST_ALTERNATIVES))

    # What to say

    def _roles(self, usable: Sequence[Candidate]) -> tuple[list[Candidate], list[str]]:
        """The tasks whose conditions are the roles of trials, while a column has the stimuli."""
        groups = defaultdict(list)
        for candidate in usable if not (self._request.model or self._request.modulators) else ():
            names = [
                label.short_name
                for s in candidate.sources
                for label in s.labels
                if label.role is Role.CONDITION
            ]
            finer = [
                c
                for c in self._labelling(candidate.sources)
                if c.n_values >= _MANY_TIMES * len(set(names))
            ]
            if finer and all(map(vocabulary.is_role, names)):
                groups[finer[0].name].append(candidate)
        found, advice = [], []
        for column, members in groups.items():
            sources = [source for candidate in members for source in candidate.sources]
            flags: Flags = {"join_tasks": True} if len(members) > 1 else {}
            flags = self._scoped(
                self._refined(flags | {"condition_column": column}, sources), sources
            )
            if self._works(flags, sources):
                found += members
                roles = sorted({name for member in members for name in member.task.conditions})
                advice.append(
                    f"{_where(sources)}: the conditions {quoted(roles)} look like the roles of "
                    f"trials, and {column} like what was shown. To analyse that, add "
                    f"{self._spelled(flags)}"
                )
        return found, advice

    def _joining(self, candidates: Sequence[Candidate]) -> Iterator[str]:
        if self._request.join_tasks:
            sources = candidates[0].sources if candidates and candidates[0].is_usable else []
            if ambiguous := hints.ambiguous_names([source.task() for source in sources]):
                flags = {"condition_column": f"{TASK_COLUMN}+{self._request.condition_column}"}
                if self._works(flags, sources):
                    yield (
                        f"By events.json, {quoted(ambiguous, 4)} mean different things in the "
                        f"joined tasks. To keep them apart, add {spelled(flags)}"
                    )
            return
        # A task with too few conditions of its own may still be part of an experiment.
        members = [c for c in candidates if c.task.conditions and not c.is_hopeless]
        n_designed = sum(not source.flaw for source in self._sources)
        if found := joining_advice(
            [c.task for c in members], len(members) == n_designed, self._request
        ):
            words, flags = found
            sources = [
                c.sources[0] for c in members if c.task.name in flags.get("tasks", [c.task.name])
            ]
            if self._works(flags, sources):
                yield f"{words} {self._spelled(flags)}"

    def _names(self, sources: Sources, are_scoped: bool) -> Iterator[str]:
        """Of conditions whose names suggest rest or nuisance, and of designs with no baseline."""
        rest, crowded = (
            tuple(hints.rest_names(sources)),
            list(filter(hints.has_no_baseline, sources)),
        )
        scope = self._scoped({}, sources) if are_scoped else {}
        flags = scope | {"exclude_conditions": rest}
        if rest and self._works(flags, sources, all_needed=False):
            them = "it" if len(rest) == 1 else "them"
            having = [source for source in sources if hints.rest_names([source])]
            no_baseline = " No time is left as a baseline." * any(s in crowded for s in having)
            crowded = [source for source in crowded if source not in having]
            yield (
                f"{quoted(rest)} {'looks' if len(rest) == 1 else 'look'} like rest.{no_baseline} "
                f"To make {them} the baseline, add {self._spelled(flags)}"
            )
        if crowded:
            yield self._no_baseline(crowded)
        flags = scope | {"nuisance_conditions": tuple(hints.nuisance_names(sources))}
        if flags["nuisance_conditions"] and self._works(flags, sources, all_needed=False):
            yield (
                "Some conditions look like cues, instructions or responses. If they are of no "
                f"interest, model them but keep them out of the results: {self._spelled(flags)}"
            )

    def _no_baseline(self, sources: Sources) -> str:
        words = (
            f"{_where(sources)}: the events leave no baseline, so only differences between "
            "conditions are well determined."
        )
        flags = {"exclude_conditions": (hints.longest_condition(sources[0]) or "",)}
        if len(sources) == 1 and self._works(flags, sources):
            return f"{words} If one is a control, make it the baseline, as in {spelled(flags)}"
        return words

    def _rows(self, candidate: Candidate) -> Iterator[str]:
        """Of rows that are not trials, and of conditions that do not repeat."""
        sources, request = candidate.sources, self._request
        if request.model:
            return
        if not request.select_events and (word := hints.selection(sources, self._columns(sources))):
            flags = self._scoped(self._refined({"select_events": (word,)}, sources), sources)
            if self._works(flags, sources):
                yield (
                    f"{_where(sources)}: by the column {word.partition('=')[0]}, only some rows "
                    f"are trials. To model the others as nuisance, add {self._spelled(flags)}"
                )
                return
        if request.min_repeats == 1 and (least := hints.least_repeats(sources)):
            flags = self._scoped({"min_repeats": least}, sources)
            if self._works(flags, sources):
                yield (
                    f"{_where(sources)}: most conditions are shown only once, and so are poorly "
                    f"estimated. To keep those that repeat, add {self._spelled(flags)}"
                )

    def _alternatives(self, candidate: Candidate) -> Iterator[str]:
        sources, request = candidate.sources, self._request
        if request.model:
            return
        offers = []
        for column in self._labelling(sources)[:_MOST_OFFERED]:
            if flags := self._use_of(column, sources):
                flags = self._refined(flags, sources) if "condition_column" in flags else flags
                offers.append((f"{column.name} ({counted(column.n_values, 'value')})", flags))
        if not request.modulators and (quantities := self._quantities(sources)):
            offers.append((f"{listed(quantities)} as a quantity", {"modulators": quantities}))
        for heading, flags in offers:
            if self._works(flags := self._scoped(flags, sources), sources):
                yield f"{heading}: {self._spelled(flags)}"

    # Which flags

    def _columns(self, sources: Sources) -> list[Column]:
        key = tuple(source.name for source in sources)
        if key not in self._surveys:
            self._surveys[key] = survey([t for source in sources for t in source.tables.values()])
        return self._surveys[key]

    def _labelling(self, sources: Sources) -> list[Column]:
        """The unused columns that could name conditions, the most likely first."""
        request = self._request
        used = (*request.condition_column.split("+"), *request.modulators, *request.selections)
        columns = [c for c in self._columns(sources) if c.can_label and not c.is_behaviour]
        return sorted(
            (column for column in columns if column.name not in (*used, request.category_column)),
            key=lambda column: (
                column.is_numeric or not vocabulary.names_conditions(column.name),
                column.is_numeric and column.can_modulate,
                -column.n_values,
            ),
        )

    def _quantities(self, sources: Sources) -> tuple[str, ...]:
        used = self._request.condition_column.split("+")
        names = (c.name for c in self._columns(sources) if c.can_modulate and not c.is_behaviour)
        names = (
            name for name in names if name not in used and not vocabulary.names_conditions(name)
        )
        return tuple(names)[:_MOST_OFFERED]

    def _other_designs(self, sources: Sources) -> list[Flags]:
        """Columns of words as conditions, then columns of numbers as modulators or conditions."""
        columns = self._labelling(sources)
        designs: list[Flags] = [{"condition_column": column.name} for column in columns]
        if not self._request.modulators and (quantities := self._quantities(sources)):
            n_words = sum(not column.can_modulate for column in columns)
            designs[n_words:n_words] = [{"modulators": quantities}, {"modulators": quantities[:2]}]
        return designs

    def _use_of(self, column: Column, sources: Sources) -> Flags:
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

    def _refined(self, flags: Flags, sources: Sources) -> Flags:
        """`flags`, with all else that would be advised once they were given."""
        flags, runs = dict(flags), self._sample(sources)

        def reread() -> list[TaskEvents]:
            return self._assembler.read(runs, self._with(flags))

        trial = reread()
        is_open = not self._with(flags).select_events
        if is_open and (word := hints.selection(trial, self._columns(sources))):
            flags["select_events"] = (word,)
            trial = reread()
        if rest := hints.rest_names(trial):
            flags["exclude_conditions"] = tuple(rest)
            trial = reread()
        if self._request.min_repeats == 1 and (least := hints.least_repeats(trial)):
            flags["min_repeats"] = least
        return flags

    def _scoped(self, flags: Flags, sources: Sources) -> Flags:
        """`flags` for these tasks alone, since other tasks have other columns."""
        others = [s for s in self._sources if s not in sources and s.tables]
        is_needed = others and not (self._request.join_tasks and all(s.flaw for s in others))
        return {"tasks": tuple(source.name for source in sources)} | flags if is_needed else flags

    def _spelled(self, flags: Flags) -> str:
        replaces = "tasks" in flags and self._request.tasks
        return "(in place of your own task labels) " * bool(replaces) + spelled(flags)

    # Whether they work

    @property
    def _has_design_flags(self) -> bool:
        request = self._request
        return bool(request.select_events or request.modulators or request.min_repeats > 1)

    def _with(self, flags: Flags) -> Request:
        added = {
            name: getattr(self._request, name) + flags[name] for name in _ADDITIVE if name in flags
        }
        return replace(self._request, **flags | added)

    def _sample(self, sources: Sources) -> list[FoundRun]:
        """The sound runs of the participants who have most, and of one for each task at least."""
        runs = []
        for source in sources:
            failed = {found.image for found in failed_runs(source)}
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

    def _works(self, flags: Flags, sources: Sources, *, all_needed: bool = True) -> bool:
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


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        yield


def _where(sources: Sources) -> str:
    return listed((f"task-{source.name}" for source in sources), 4)


def _as_lines(sentences: Sequence[str]) -> str:
    """Flags end their line, so that no full stop is pasted with them."""
    return "".join(s + ("\n  " if s.startswith("This would") else ". ") for s in sentences).rstrip(
        ". \n"
    )
