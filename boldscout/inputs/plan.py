"""What a study holds, in words, for --dry-run."""

import math
from collections import Counter

from boldscout.inputs.study import BoldRun, Participant, Study, Task
from boldscout.phrases import counted, listed

_MOST_CONDITIONS = 40


def describe(study: Study) -> str:
    """Each task's conditions, and each participant's runs or maps."""
    lines = [f"{study.name} ({study.root})"]
    for task in study.tasks:
        lines += ["", *_task_lines(task)]
        for person in task.participants:
            lines.append(f"  {_person_line(person, task)}")
            lines += [f"    {_run_line(run)}" for run in person.runs]
    return "\n".join(lines)


def _task_lines(task: Task) -> list[str]:
    n_runs = sum(len(person.runs) for person in task.participants)
    n_maps = sum(len(person.effect_maps) for person in task.participants)
    data = counted(n_runs, "run") if n_runs else counted(n_maps, "effect map")
    conditions = task.conditions
    design = counted(len(conditions), "condition") if conditions else "no events"
    lines = [
        f"task-{task.name}: {counted(len(task.participants), 'participant')}, {data}, {design}"
    ]
    if conditions:
        lines.append(f"  Conditions: {listed(conditions, _MOST_CONDITIONS)}")
    if task.categories:
        sizes = sorted(Counter(task.categories.values()).items())
        lines.append(f"  Categories: {listed((f'{k} ({n})' for k, n in sizes), _MOST_CONDITIONS)}")
    return lines


def _person_line(person: Participant, task: Task) -> str:
    if person.effect_maps:
        facts = [counted(len(person.effect_maps), "effect map")]
    elif person.runs[0].preprocessed:
        facts = [counted(len(person.runs), "preprocessed run")]
    else:
        facts = [counted(len(person.runs), "run"), "T1w" if person.anatomy else "no T1w"]
    if person.space:
        facts.append(f"space {person.space}")
    if missing := sorted(set(task.conditions) - set(person.conditions)):
        facts.append(f"without {listed(missing, 5)}")
    return f"sub-{person.subject}: {', '.join(facts)}"


def _run_line(run: BoldRun) -> str:
    facts = ["TR from the header" if math.isnan(run.t_r) else f"TR {run.t_r:g} s"]
    if run.events:
        facts.append(counted(len(run.events), "event"))
    if len(run.images) > 1:
        facts.append("both hemispheres" if run.preprocessed else f"{len(run.images)} echoes")
    if run.slice_times:
        facts.append("slice timing")
    if run.fieldmap:
        facts.append(f"field map ({run.fieldmap.kind})")
    if run.start_time:
        facts.append(f"starts at {run.start_time:g} s")
    return f"{run.images[0].name}: {', '.join(facts)}"
