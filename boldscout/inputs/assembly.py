"""From runs and flags to tasks, each with a verdict on whether it can be analysed."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from boldscout.errors import Problem
from boldscout.inputs import limits
from boldscout.inputs.conditions import as_nuisance, count_repeats
from boldscout.inputs.joining import join_runs
from boldscout.inputs.names import label
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.separability import inseparable_conditions
from boldscout.inputs.study import BoldRun, Participant, Task
from boldscout.inputs.task_events import EventFiles, TaskEvents
from boldscout.phrases import counted, listed, quoted

UNNAMED_TASK = "unnamed"

DesignCheck = Callable[[Participant], list[Problem]]


@dataclass(eq=False)
class Candidate:
    """A task as it would be analysed: one task label, or several joined."""

    sources: list[TaskEvents]
    task: Task
    #: What is wrong with the design as a whole, which other flags might mend.
    flaw: Problem | None = None
    problems: list[str] = field(default_factory=list)  #: of single runs and participants
    is_hopeless: bool = False  #: whether these afflict most of it

    @property
    def n_runs(self) -> int:
        return sum(len(source.runs) for source in self.sources)

    @property
    def is_usable(self) -> bool:
        return self.flaw is None and not self.is_hopeless


@dataclass(frozen=True)
class Assembler:
    files: EventFiles
    check: DesignCheck | None = None  #: the GLM's own conditions on a participant's design

    def read(self, runs: Sequence[FoundRun], request: Request) -> list[TaskEvents]:
        by_task = defaultdict(list)
        for found in runs:
            by_task[found.entities.get("task", UNNAMED_TASK)].append(found)
        joined = runs if request.join_tasks else ()
        return [
            TaskEvents(name, by_task[name], self.files, request, joined) for name in sorted(by_task)
        ]

    def assemble(self, sources: Sequence[TaskEvents], request: Request) -> list[Candidate]:
        """Each task or, with --join-tasks, the joined task and those that cannot be part of it."""
        if not request.join_tasks:
            return [self._alone(source, request) for source in sources]
        apart = [self._alone(s, request) for s in sources if s.flaw or _most_runs_fail([s])]
        members = [s for s in sources if not any(s in other.sources for other in apart)]
        if not members:
            return apart
        joined = self._joined(members, request)
        if joined.problems and len(members) > 1:
            lenient = replace(request, min_conditions=0, min_repeats=1, advance=None)
            alone = [self._alone(source, lenient) for source in members]
            if 0 < len(culprits := [task for task in alone if task.is_hopeless]) < len(alone):
                rest = [task.sources[0] for task in alone if not task.is_hopeless]
                if len((without := self._joined(rest, request)).problems) < len(joined.problems):
                    return [without, *apart, *culprits]
        return [joined, *apart]

    def _alone(self, source: TaskEvents, request: Request) -> Candidate:
        if source.flaw:
            return Candidate([source], source.task(with_events=False), source.flaw)
        return self._judged([source], source.task(), request)

    def _joined(self, sources: list[TaskEvents], request: Request) -> Candidate:
        return self._judged(sources, join_runs([source.task() for source in sources]), request)

    def _judged(self, sources: list[TaskEvents], task: Task, request: Request) -> Candidate:
        people = [_with_repeated(person, request.min_repeats) for person in task.participants]
        task = replace(task, participants=tuple(people))
        shown = set(task.conditions)
        task = replace(task, categories={k: v for k, v in task.categories.items() if k in shown})
        candidate = Candidate(sources, task, is_hopeless=_most_runs_fail(sources))
        candidate.problems = [line for source in sources for line in source.problems]
        if not candidate.problems and (flaw := _design_flaw(candidate, request)):
            candidate.flaw = flaw
            return candidate
        failures = []
        for person in (person for person in task.participants if person.conditions):
            failures.append(self._person_problems(person))
            request.note_progress(len(person.runs))
        candidate.problems += [str(problem) for problems in failures for problem in problems]
        candidate.is_hopeless |= sum(map(bool, failures)) > len(failures) / 2
        return candidate

    def _person_problems(self, person: Participant) -> list[Problem]:
        problems = self.check(person) if self.check else []
        if self.check and not problems:
            return []
        if tied := inseparable_conditions([run.events or () for run in person.runs]):
            cause = (
                f"the design cannot tell apart the conditions {quoted(tied)}: "
                "the events of one coincide with those of the others"
            )
            where = label({"sub": person.subject, "task": person.task}) + "*_events.tsv"
            return [Problem(where, cause, "Leave one out with --exclude-conditions")]
        return problems


def _most_runs_fail(sources: Sequence[TaskEvents]) -> bool:
    return sum(len(s.failed_runs) for s in sources) > sum(len(s.runs) for s in sources) / 2


def _with_repeated(person: Participant, min_repeats: int) -> Participant:
    """The participant, with the conditions that they saw fewer times as nuisance."""
    if min_repeats <= 1:
        return person
    counts = count_repeats(run.events for run in person.runs)

    def split(run: BoldRun) -> BoldRun:
        kept = tuple(e for e in run.events or () if counts[e.condition] >= min_repeats)
        rare = as_nuisance(
            [e for e in run.events or () if counts[e.condition] < min_repeats], "rare"
        )
        return replace(run, events=kept or None, nuisance_events=(*run.nuisance_events, *rare))

    return replace(person, runs=tuple(map(split, person.runs)))


def _design_flaw(candidate: Candidate, request: Request) -> Problem | None:
    task, needed = candidate.task, max(request.min_conditions, 1)
    paths = (table.path for source in candidate.sources for table in source.tables.values())
    where = next(paths, f"task-{task.name}")
    variables = {name for source in candidate.sources for name in source.variables}
    if request.model and (flaw := request.model.flaw(task.name, variables, task.conditions)):
        return flaw
    for name in request.modulators:
        if all(name in source.lacking for source in candidate.sources):
            continue
        if any(event.condition == name for run in task.runs for event in run.events or ()):
            cause = f"task {task.name} has a condition with the name of the modulator {name}"
            return Problem(where, cause, "Rename one, or use --condition-column task+trial_type")
        if task.conditions and name not in task.modulators:
            cause = f"in no run of task {task.name} does the modulator {name} vary between trials"
            return Problem(where, cause, "Leave it out of --modulators")
    if len(task.conditions) < needed:
        source = "the model" if request.model else request.condition_column
        cause = f"task {task.name} has {counted(len(task.conditions), 'condition')} in {source}"
        cause += f" with {request.min_repeats} repeats" if request.min_repeats > 1 else ""
        cause += f" ({listed(task.conditions)})" if task.conditions else ""
        remedy = "Lower --min-repeats" if request.min_repeats > 1 else "Choose another --analysis"
        return Problem(where, f"{cause}, and the analysis needs at least {needed}", remedy)
    most = limits.CONDITIONS_PER_TASK
    if len(task.conditions) > most:
        cause = f"task {task.name} has {len(task.conditions):,} conditions; the limit is {most:,}"
        return Problem(where, cause, "Use --min-repeats, or a coarser --condition-column")
    return None
