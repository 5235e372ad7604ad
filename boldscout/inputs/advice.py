"""Advice on a study's design, each piece with flags that have been tried."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from boldscout.errors import Problem
from boldscout.inputs import hints, vocabulary
from boldscout.inputs.assembly import Assembler, Candidate
from boldscout.inputs.conditions import TASK_COLUMN, Role
from boldscout.inputs.proposals import Flags, Proposer, Sources, quietly, spelled
from boldscout.inputs.request import Request
from boldscout.inputs.study import Task
from boldscout.phrases import counted, listed, quoted

_MOST_OFFERED = 5  # other designs for one task
_MOST_LISTED = 10  # columns in an error
_MOST_ALTERNATIVES = 16  # for the whole study
#: A column with this many times as many values as there are conditions tells stimuli apart.
_STIMULI_PER_CONDITION = 5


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
        self._sources, self._request = sources, request
        self._proposer = Proposer(sources, assembler, request)

    def with_remedy(self, candidate: Candidate) -> Problem:
        """The flaw of a task, with the flags and columns that would mend it."""
        flaw, sources = candidate.flaw, candidate.sources
        assert flaw is not None
        if self._request.model or not any(source.tables for source in sources):
            return flaw
        request, proposer = self._request, self._proposer
        columns = [column for column in proposer.columns(sources) if column.can_label]
        with quietly():
            usable = [
                f"{column.name} ({counted(column.n_values, 'value')})"
                for column in sorted(columns, key=lambda c: c.is_behaviour)[:_MOST_LISTED]
                if proposer.works({"condition_column": column.name}, sources)
            ]
        best = self.mending_flags(candidate)
        may_be_a_flag = request.select_events or request.modulators or request.min_repeats > 1
        sentences = [flaw.remedy] if may_be_a_flag or not (best or usable) else []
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
        with quietly():
            tries = self._proposer.other_designs(sources)
            if not any(source.flaw for source in sources):
                tries.insert(0, {})
            for flags in tries[:_MOST_OFFERED]:
                flags = self._proposer.refined(flags, sources)
                if flags and self._proposer.works(self._proposer.scoped(flags, sources), sources):
                    return self._proposer.spelled(self._proposer.scoped(flags, sources))
        return None

    def review(self, candidates: Sequence[Candidate]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Warnings about the usable tasks, and other designs that their columns allow."""
        usable = [candidate for candidate in candidates if candidate.is_usable]
        with quietly():
            by_stimulus, advice = self._roles(usable)
            settled = [candidate for candidate in usable if candidate not in by_stimulus]
            sources = [source for candidate in settled for source in candidate.sources]
            advice += self.joining([c for c in candidates if c not in by_stimulus])
            advice += [line for c in settled if c.task.joined for line in self._ambiguity(c)]
            scope = self._proposer.scoped({}, sources) if by_stimulus else {}
            advice += [*self._baseline(sources, scope), *self._nuisance(sources, scope)]
            advice += [line for candidate in settled for line in self._rows(candidate)]
            others = (line for candidate in usable for line in self._alternatives(candidate))
            return tuple(advice), tuple(islice(others, _MOST_ALTERNATIVES))

    def joining(self, candidates: Sequence[Candidate]) -> list[str]:
        """Of tasks that look like one experiment. One with too few conditions may be part of it."""
        if self._request.join_tasks:
            return []
        tasks = [c.task for c in candidates if c.task.conditions and not c.is_hopeless]
        is_whole_study = len(tasks) == sum(not source.flaw for source in self._sources)
        sources = [source for source in self._sources if source.tables]
        if found := joining_advice(tasks, is_whole_study, self._request):
            words, flags = found
            names = flags.get("tasks", [task.name for task in tasks])
            sources = [source for source in sources if source.name in names]
            crossed = f"{TASK_COLUMN}+{self._request.condition_column}"
            tries = [flags, flags | {"condition_column": crossed}]
        elif not tasks and sources[1:] and not self._proposer.columns(sources):
            words = "If each task is one condition, add"
            tries = [{"join_tasks": True, "condition_column": TASK_COLUMN}]
        else:
            return []
        with quietly():
            working = next((flags for flags in tries if self._proposer.works(flags, sources)), None)
        return [f"{words} {self._proposer.spelled(working)}"] if working else []

    def _ambiguity(self, joined: Candidate) -> Iterator[str]:
        if ambiguous := hints.ambiguous_names([source.task() for source in joined.sources]):
            flags = {"condition_column": f"{TASK_COLUMN}+{self._request.condition_column}"}
            if self._proposer.works(flags, joined.sources):
                yield (
                    f"By events.json, {quoted(ambiguous, 4)} mean different things in the joined "
                    f"tasks. To keep them apart, add {spelled(flags)}"
                )

    def _stimulus_column(self, sources: Sources) -> str | None:
        """A column of stimuli, if the conditions are only the roles of the trials."""
        labels = (label for source in sources for label in source.labels)
        names = {label.short_name for label in labels if label.role is Role.CONDITION}
        if (
            self._request.model
            or self._request.modulators
            or not all(map(vocabulary.is_role, names))
        ):
            return None
        columns = self._proposer.labelling(sources)
        least = _STIMULI_PER_CONDITION * len(names)
        return next((column.name for column in columns if column.n_values >= least), None)

    def _roles(self, usable: Sequence[Candidate]) -> tuple[list[Candidate], list[str]]:
        """The tasks whose stimuli are in another column, and the advice to analyse that."""
        groups, proposer = defaultdict(list), self._proposer
        for candidate in usable:
            if column := self._stimulus_column(candidate.sources):
                groups[column].append(candidate)
        found, advice = [], []
        for column, members in groups.items():
            sources = [source for candidate in members for source in candidate.sources]
            flags: Flags = {"join_tasks": True} if len(members) > 1 else {}
            flags = proposer.refined(flags | {"condition_column": column}, sources)
            if proposer.works(flags := proposer.scoped(flags, sources), sources):
                found += members
                roles = sorted({name for member in members for name in member.task.conditions})
                advice.append(
                    f"{_where(sources)}: the conditions {quoted(roles)} look like the roles of "
                    f"trials, and {column} like what was shown. To analyse that, add "
                    f"{proposer.spelled(flags)}"
                )
        return found, advice

    def _baseline(self, sources: Sources, scope: Flags) -> Iterator[str]:
        """Of conditions whose names suggest rest, and of designs with no baseline."""
        crowded = [source for source in sources if hints.has_no_baseline(source)]
        if rest := tuple(hints.rest_names(sources)):
            verb, them = ("looks", "it") if len(rest) == 1 else ("look", "them")
            words, flags = f"{quoted(rest)} {verb} like rest", scope | {"exclude_conditions": rest}
            if not self._proposer.works(flags, sources, all_needed=False):
                yield f"{words}, but without {them} this analysis would lack conditions."
            else:
                mended = [source for source in crowded if hints.rest_names([source])]
                crowded = [source for source in crowded if source not in mended]
                words += ". No time is left as a baseline" if mended else ""
                yield f"{words}. To make {them} the baseline, add {self._proposer.spelled(flags)}"
        if crowded:
            yield self._no_baseline(crowded)

    def _nuisance(self, sources: Sources, scope: Flags) -> Iterator[str]:
        names = tuple(hints.nuisance_names(sources))
        flags = scope | {"nuisance_conditions": names}
        if names and self._proposer.works(flags, sources, all_needed=False):
            yield (
                "Some conditions look like cues, instructions or responses. If they are of no "
                f"interest, model them as nuisance: {self._proposer.spelled(flags)}"
            )

    def _no_baseline(self, sources: Sources) -> str:
        words = (
            f"{_where(sources)}: the events leave no baseline, so only differences between "
            "conditions are well determined."
        )
        flags = {"exclude_conditions": (hints.longest_condition(sources[0]) or "",)}
        if len(sources) == 1 and self._proposer.works(flags, sources):
            return f"{words} If one is a control, make it the baseline, as in {spelled(flags)}"
        return words

    def _rows(self, candidate: Candidate) -> Iterator[str]:
        """Of rows that are not trials, and of conditions that do not repeat."""
        sources, request = candidate.sources, self._request
        if request.model:
            return
        if not request.select_events and (
            word := hints.selection(sources, self._proposer.columns(sources))
        ):
            flags = self._proposer.scoped(
                self._proposer.refined({"select_events": (word,)}, sources), sources
            )
            if self._proposer.works(flags, sources):
                yield (
                    f"{_where(sources)}: by the column {word.partition('=')[0]}, only some rows "
                    f"are trials. To model the others as nuisance, add "
                    f"{self._proposer.spelled(flags)}"
                )
                return
        if request.min_repeats == 1 and (least := hints.least_repeats(sources)):
            flags = self._proposer.scoped({"min_repeats": least}, sources)
            if self._proposer.works(flags, sources):
                yield (
                    f"{_where(sources)}: most conditions are shown only once, and so are poorly "
                    f"estimated. To keep those that repeat, add {self._proposer.spelled(flags)}"
                )

    def _alternatives(self, candidate: Candidate) -> Iterator[str]:
        sources, request = candidate.sources, self._request
        if request.model:
            return
        offers = []
        for column in self._proposer.labelling(sources)[:_MOST_OFFERED]:
            if flags := self._proposer.use_of(column, sources):
                flags = (
                    self._proposer.refined(flags, sources) if "condition_column" in flags else flags
                )
                offers.append((f"{column.name} ({counted(column.n_values, 'value')})", flags))
        if not request.modulators and (quantities := self._proposer.quantities(sources)):
            offers.append((f"{listed(quantities)} as a quantity", {"modulators": quantities}))
        for heading, flags in offers:
            if self._proposer.works(flags := self._proposer.scoped(flags, sources), sources):
                yield f"{heading}: {self._proposer.spelled(flags)}"


def _where(sources: Sources) -> str:
    return listed((f"task-{source.name}" for source in sources), 4)


def _as_lines(sentences: Sequence[str]) -> str:
    """Flags end their line, so that no full stop is pasted with them."""
    ended = (text + ("\n  " if text.startswith("This would") else ". ") for text in sentences)
    return "".join(ended).rstrip(". \n")
