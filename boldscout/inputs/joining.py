"""Several tasks as one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from boldscout.errors import warn
from boldscout.inputs.events import assign_category
from boldscout.inputs.names import key_of
from boldscout.inputs.study import BoldRun, Participant, Task

JOINED = "joined"


def join_runs(tasks: Sequence[Task]) -> Task:
    """One task in which each participant has all their runs."""
    runs: dict[str, list[BoldRun]] = defaultdict(list)
    for run in sorted(
        (run for task in tasks for run in task.runs), key=lambda r: key_of(r.entities)
    ):
        runs[run.entities["sub"]].append(run)
    categories: dict[str, str] = {}
    levels: dict[str, list[str]] = defaultdict(list)
    for task in tasks:
        for condition, category in task.categories.items():
            remedy = "Keep the tasks' conditions apart, as in --condition-column task+trial_type"
            assign_category(categories, condition, category, Path(f"task-{task.name}"), remedy)
        for code, meaning in task.levels.items():
            levels[code].append(meaning)
    return Task(
        JOINED,
        tuple(Participant(subject, JOINED, tuple(runs)) for subject, runs in runs.items()),
        categories,
        {code: " or ".join(dict.fromkeys(meanings)) for code, meanings in levels.items()},
        joined=tuple(task.name for task in tasks),
    )


def conditions_by_task(task: Task) -> dict[str, frozenset[str]]:
    """The conditions, modulators aside, of each task that `task` was joined from."""
    shown: dict[str, set[str]] = defaultdict(set)
    for person in task.participants:
        for run in (run for run in person.runs if run.events):
            shown[run.entities["task"]].update(event.condition for event in run.events or ())
        for effect in person.effect_maps:
            shown[effect.entities["task"]].add(effect.condition)
    return {name: frozenset(conditions) for name, conditions in sorted(shown.items())}


def with_baselines(task: Task) -> Task:
    """A joined task, with the baselines that must be taken out of its profiles.

    Tasks with the same conditions count as one, since a difference between their baselines moves
    all those conditions alike. Tasks of one condition would have nothing left, so they are not
    enough for anything to be taken out.
    """
    shown = conditions_by_task(task)
    first_with: dict[frozenset[str], str] = {}
    baselines = {name: first_with.setdefault(own, name) for name, own in shown.items()}
    if sum(len(conditions) > 1 for conditions in first_with) < 2:
        return task
    for name in (name for name, conditions in shown.items() if len(conditions) == 1):
        warn(
            f"task-{name}: its one condition cannot be told from a shift of baseline, so it has "
            "an effect map but adds nothing to the profiles."
        )
    return replace(task, baselines=baselines)
