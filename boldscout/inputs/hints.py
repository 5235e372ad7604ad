"""Signs in a task's events that the flags do not yet say what the experimenter meant."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise
from pathlib import PurePosixPath
from statistics import median

from boldscout.inputs import vocabulary
from boldscout.inputs.columns import Column
from boldscout.inputs.conditions import TASK_COLUMN, Label, Role, count_repeats, is_named
from boldscout.inputs.events import Row
from boldscout.inputs.study import Task, in_order
from boldscout.inputs.task_events import TaskEvents

#: Gaps between events that are shorter, in seconds, leave no trace of a baseline in the response.
_SHORTEST_GAP = 1.0
#: With less of the time left unmodelled, the mean of the conditions is hardly determined.
_LEAST_BASELINE = 0.05
_MOST_PHASES = 8  # of a trial, or roles that a trial can have
_REGULAR = 0.85  # the share of transitions in which one phase of a trial follows from the last
#: With no more conditions, a task is more likely one of a battery than a whole experiment.
_FEW_CONDITIONS = 12
_MANY_STIMULI = 40
_FAR_MORE_OFTEN = 3  # times as often as the median condition


def rest_names(sources: Sequence[TaskEvents]) -> list[str]:
    """Words for --exclude-conditions that name what is modelled but looks like rest."""
    verdicts = _verdicts(sources, (Role.CONDITION, Role.NUISANCE), vocabulary.is_rest)
    return list(in_order(name for name, is_rest in verdicts.items() if is_rest))


def nuisance_names(sources: Sequence[TaskEvents]) -> list[str]:
    """Words for --nuisance-conditions that name the conditions like cues and responses."""
    verdicts = _verdicts(sources, (Role.CONDITION,), vocabulary.is_nuisance)
    suspects = [name for name, is_nuisance in verdicts.items() if is_nuisance]
    return _with_wildcards(suspects, [name for name in verdicts if not verdicts[name]])


def selection(sources: Sequence[TaskEvents], columns: Sequence[Column]) -> str | None:
    """A word for --select-events, if another column shows that some rows are not trials."""
    for column in columns:
        if column.is_numeric or column.is_behaviour or column.n_values > _MOST_PHASES:
            continue
        if all(column.name in dict(label.parts) for source in sources for label in source.labels):
            continue  # it names the conditions
        runs = list(with_cells(sources, column.name))
        rows = [pair for run in runs for pair in run]
        used = {cell for row, cell in rows if row.label.role is Role.CONDITION}
        others = {
            c for row, c in rows if row.label.role is Role.UNNAMED and vocabulary.is_nuisance(c)
        }
        names = {row.label.name for row, cell in rows if cell in used and _is_aside(cell)} - {""}
        if len(names) > _MOST_PHASES or not all(map(_is_aside, names)):  # or their names would do
            others |= set(filter(_is_aside, used))
        trials = used - others if others else _longest_phase(runs)
        if trials and not any("," in value for value in trials):
            return f"{column.name}={','.join(sorted(trials))}"
    return None


def least_repeats(sources: Sequence[TaskEvents]) -> int | None:
    """A number for --min-repeats, if most conditions are seen once while some repeat.

    It lies just past the widest gap in the numbers of repeats, since a one-back task shows a few
    of the single images twice.
    """
    by_subject = defaultdict(list)
    for source in sources:
        for found in (found for found in source.runs if found.image in source.designs):
            by_subject[found.entities["sub"]].append(source.designs[found.image].events)
    counts = [n for runs in by_subject.values() for n in count_repeats(runs).values()]
    if counts.count(1) <= len(counts) / 2 or max(counts) == 1:
        return None
    return max(pairwise(sorted(set(counts))), key=lambda pair: pair[1] / pair[0])[0] + 1


def has_no_baseline(source: TaskEvents) -> bool:
    """Whether the modelled events fill nearly all the time from 0 to the last row's end."""
    free = total = 0.0
    for design in source.designs.values():
        covered_until = 0.0
        for event, label, _ in design.rows:
            if label.role in (Role.CONDITION, Role.NUISANCE):
                gap = event.onset - covered_until
                free += gap if gap >= _SHORTEST_GAP else 0
                covered_until = max(covered_until, event.onset + event.duration)
        end = max((row.event.onset + row.event.duration for row in design.rows), default=0.0)
        free, total = free + max(end - covered_until, 0), total + end
    return free < _LEAST_BASELINE * total


def longest_condition(source: TaskEvents) -> str | None:
    seconds: dict[str, float] = defaultdict(float)
    for event, label, _ in (row for design in source.designs.values() for row in design.rows):
        if label.role is Role.CONDITION:
            seconds[label.short_name] += event.duration
    return max(seconds, key=seconds.__getitem__, default=None)


def one_experiment(tasks: Sequence[Task]) -> tuple[list[Task], str]:
    """The tasks that look like parts of one experiment, and why; none if no two do."""
    names = {task.name: {c for c in task.conditions if not _is_aside(c)} for task in tasks}
    group = {task.name: {task.name} for task in tasks}
    for first, second in combinations(names, 2):
        shared = names[first] & names[second]
        if shared and 3 * len(shared) >= min(len(names[first]), len(names[second])):
            merged = group[first] | group[second]
            group |= dict.fromkeys(merged, merged)
    largest = max(group.values(), key=len, default=set())
    n_small = sum(len(task.conditions) <= _FEW_CONDITIONS for task in tasks)
    n_tasks = Counter(person.subject for task in tasks for person in task.participants)
    is_battery = n_small > len(tasks) / 2 and max(n_tasks.values(), default=0) > 1
    if is_battery and len(largest) < len(tasks):
        return list(tasks), "each have few conditions"
    return [task for task in tasks if task.name in largest and len(largest) > 1], "share conditions"


def ambiguous_names(tasks: Sequence[Task]) -> list[str]:
    """The conditions that events.json explains differently in different tasks."""
    meanings = defaultdict(set)
    for task in tasks:
        for name in task.conditions:
            meanings[name].add(task.levels.get(name, "").casefold())
    return list(in_order(name for name, found in meanings.items() if len(found - {""}) > 1))


def _verdicts(
    sources: Sequence[TaskEvents], roles: Sequence[Role], test: Callable[[str], bool]
) -> dict[str, bool]:
    """For each name of rows in these roles, whether it passes `test` in every task that has it."""
    verdicts: dict[str, bool] = {}
    for source in sources:
        counts = {label: n for label, n in source.labels.items() if label.role in roles}
        # Among many stimuli, the word "break" is one of them unless it is shown far more often.
        least = _FAR_MORE_OFTEN * median(counts.values()) if len(counts) > _MANY_STIMULI else 0
        for label, count in counts.items():
            if label.is_selected:
                name = label.short_name
                passes = count >= least and any(map(test, _descriptions(source, label)))
            else:
                name, passes = label.kind, test(label.kind)
            verdicts[name] = verdicts.get(name, True) and passes
    return verdicts


def _descriptions(source: TaskEvents, label: Label) -> list[str]:
    """The words for a condition: a file's stem, the level of a model's factor, a code's meaning."""
    values = [value for column, value in label.parts if column != TASK_COLUMN]
    is_coded = any(not vocabulary.words_of(value) for value in values)
    names = [PurePosixPath(value).stem for value in values] or [label.name.rpartition(".")[2]]
    return names + (source.meanings(label) if is_coded else [])


def _is_aside(name: str) -> bool:
    return vocabulary.is_rest(name) or vocabulary.is_nuisance(name)


def with_cells(sources: Sequence[TaskEvents], column: str) -> Iterator[list[tuple[Row, str]]]:
    """For each run, its rows with their value in a column, if they have one."""
    for source in sources:
        for image, design in source.designs.items():
            if column in source.tables[image]:
                cells = source.tables[image].text(column)
                yield [(row, cell) for row in design.rows if (cell := cells[row.position])]


def _longest_phase(runs: list[list[tuple[Row, str]]]) -> set[str]:
    """Of a column whose values follow each other in a fixed order within each trial."""
    transitions: Counter[tuple[str, str]] = Counter()
    seconds: dict[str, float] = defaultdict(float)
    n_within = 0
    for run in runs:
        used = [(row.event, cell) for row, cell in run if row.label.role is Role.CONDITION]
        for (event, phase), (following, next_phase) in pairwise(used):
            transitions[phase, next_phase] += 1
            seconds[phase] += event.duration
            n_within += event.condition == following.condition and phase != next_phase
    usual = [max(n for (first, _), n in transitions.items() if first == p) for p in seconds]
    total = transitions.total()
    if sum(usual) <= _REGULAR * total or n_within < _REGULAR * total / 2:
        return set()
    longest, second = sorted(seconds.values(), reverse=True)[:2] if len(seconds) > 1 else (0, 0)
    # Equally long phases may as well be the levels of a factor.
    return {max(seconds, key=seconds.__getitem__)} if longest >= 2 * second > 0 else set()


def _with_wildcards(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """`names`, with `*_cue` for three or more that end so, if it matches none of `others`."""

    def fits(pattern: str) -> bool:
        return (
            vocabulary.is_nuisance(pattern)
            and sum(is_named(name, pattern) for name in names) >= 3
            and not any(is_named(other, pattern) for other in others)
        )

    words = set()
    for name in names:
        patterns = [f"{start}*" for start in re.findall(r"^[A-Za-z]+[ _-]", name)]
        patterns += [f"*{end}" for end in re.findall(r"[ _-][A-Za-z]+$", name)]
        words.add(next(filter(fits, patterns), name))
    return list(in_order(words))
