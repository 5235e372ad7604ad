"""What a study holds, in words, for --dry-run."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator

from boldscout.inputs.study import BoldRun, Participant, Study, Task, in_order
from boldscout.inputs.text import parse_number
from boldscout.phrases import counted, listed

_MOST_CONDITIONS = 50
_MOST_LINES = 40  # of participants and runs; a larger study gets a summary
_LONGEST_MEANING = 30  # characters of a code's entry in Levels


def describe(study: Study, *, verbose: bool = False) -> str:
    """Each task's conditions, and its participants and runs: one by one if they are few."""
    n_people = sum(len(task.participants) for task in study.tasks)
    n_runs = sum(len(task.runs) for task in study.tasks)
    list_runs = verbose or n_people + n_runs <= _MOST_LINES
    list_people = list_runs or n_people <= _MOST_LINES / 2
    lines = [f"{study.name} ({study.root})"]
    for task in study.tasks:
        lines += ["", *_task_lines(task)]
        for person in task.participants if list_people else ():
            lines.append(f"  sub-{person.subject}: {_person_facts(person, task, in_full=True)}")
            for run in person.runs if list_runs else ():
                lines.append(f"    {run.images[0].name}: {_run_facts(run, in_full=True)}")
        if not list_people:
            facts = (_person_facts(person, task, in_full=False) for person in task.participants)
            lines.append(f"  Participants: {_tally(facts)}")
        if task.runs and not list_runs:
            lines.append(f"  Runs: {_tally(_run_facts(run, in_full=False) for run in task.runs)}")
    if not list_runs:
        lines += ["", "Add -v to list every participant and run."]
    return "\n".join([*lines, *describe_alternatives(study)])


def describe_alternatives(study: Study) -> list[str]:
    """The lines that offer the events' other columns."""
    heading = ["", "Other columns of the events, each with the flags that use it:"]
    return heading + [f"  {flags}" for flags in study.alternatives] if study.alternatives else []


def _task_lines(task: Task) -> Iterator[str]:
    n_maps = sum(len(person.effect_maps) for person in task.participants)
    data = counted(len(task.runs), "run") if task.runs else counted(n_maps, "effect map")
    design = counted(len(task.conditions), "condition") if task.conditions else "no events"
    yield f"task-{task.name}: {counted(len(task.participants), 'participant')}, {data}, {design}"
    if task.joined:
        baselines = "; each one's baseline is taken out" if task.baselines else ""
        yield f"  Joined: {listed(task.joined, _MOST_CONDITIONS)}{baselines}"
    if task.conditions:
        names = (_with_meaning(name, task) for name in sorted(task.conditions, key=_naturally))
        yield f"  Conditions: {listed(names, _MOST_CONDITIONS)}"
    if task.modulators:
        yield f"  Modulators: {listed(task.modulators)}"
    nuisance = {event.condition for run in task.runs for event in run.nuisance_events}
    if nuisance:
        yield f"  Nuisance: {listed(in_order({name.partition(': ')[0] for name in nuisance}))}"
    if task.categories:
        sizes = sorted(Counter(task.categories.values()).items())
        yield f"  Categories: {listed((f'{k} ({n})' for k, n in sizes), _MOST_CONDITIONS)}"
    if task.contrasts:
        yield f"  Contrasts: {listed(task.contrasts)}"


def _naturally(name: str) -> tuple[object, ...]:
    """Numbers by their value, and img2 before img10."""
    if (number := parse_number(name)) is not None:
        return 0, number
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _with_meaning(name: str, task: Task) -> str:
    if name not in task.levels:
        return name
    meaning = task.levels[name]
    short = (
        textwrap.shorten(meaning, _LONGEST_MEANING, placeholder="") or meaning[:_LONGEST_MEANING]
    )
    return f"{name} ({short})"


def _tally(descriptions: Iterable[str]) -> str:
    counts = Counter(descriptions).most_common()
    kinds = "; ".join(f"{count:,} with {facts}" for facts, count in counts[:4])
    return kinds + (f"; {sum(n for _, n in counts[4:]):,} others" if counts[4:] else "")


def _person_facts(person: Participant, task: Task, in_full: bool) -> str:
    if person.effect_maps:
        facts = [counted(len(person.effect_maps), "effect map")]
    elif person.runs[0].preprocessed:
        facts = [counted(len(person.runs), "preprocessed run")]
    else:
        facts = [counted(len(person.runs), "run"), "T1w" if person.anatomy else "no T1w"]
    if person.space:
        facts.append(f"space {person.space}")
    if len(person.conditions) < len(task.conditions):
        missing = in_order(set(task.conditions) - set(person.conditions))
        facts.append(f"without {listed(missing, 5)}" if in_full else "lacking some conditions")
    return ", ".join(facts)


def _run_facts(run: BoldRun, in_full: bool) -> str:
    facts = ["TR from the header" if math.isnan(run.t_r) else f"TR {run.t_r:g} s"]
    if run.events and in_full:
        facts.append(counted(len(run.events), "event"))
    if len(run.images) > 1:
        facts.append("both hemispheres" if run.preprocessed else f"{len(run.images)} echoes")
    if run.slice_times:
        facts.append("slice timing")
    if run.fieldmap:
        facts.append(f"field map ({run.fieldmap.kind})")
    if run.start_time:
        facts.append(f"starts at {run.start_time:g} s")
    return ", ".join(facts)
