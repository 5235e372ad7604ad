"""The account of each participant's data, and of the group's."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from boldscout.derivatives.account import account_file
from boldscout.derivatives.names import common_space, subject_file
from boldscout.derivatives.preprocess_record import Record
from boldscout.derivatives.preprocessed import MOTION
from boldscout.inputs.study import Participant, Task
from boldscout.quality import notices
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.stages.account import steps

_NAME = "account"


def init_participant_wf(participant: Participant, settings: RunSettings) -> Graph:
    """The account of a prepared participant. It opens no run."""
    graph, root = Graph(_NAME), settings.output_dir
    motion = subject_file(root, participant, MOTION)
    table = graph.step(
        "table",
        steps.account_for_participant,
        mem_gb=0.4,
        participant=replace(participant, anatomy=(), attributes={}, reference=None),
        record=Record.path(root, participant),
        motion=motion if motion.exists() else None,
        confounds=settings.confounds,
        dummy_scans=settings.dummy_scans,
        high_pass=settings.high_pass,
    )
    graph.publish(table)
    return graph


def init_group_wf(task: Task, settings: RunSettings) -> Graph:
    graph, root, people = Graph(_NAME), settings.output_dir, task.participants
    table = graph.step(
        "table",
        steps.account_for_group,
        mem_gb=0.5,
        task=task.name,
        tables=[account_file(root, task.name, person.subject) for person in people],
        records=[Record.path(root, person) for person in people],
        masks=[person.mask for person in people] if common_space(task) and people[1:] else [],
    )
    graph.publish(table)
    return graph


def compare_participants(tasks: Sequence[Task], root: Path) -> None:
    """Warn of copies among all prepared runs and maps, and of people in different units."""
    everything: notices.Qualities = {}
    for task in tasks:
        people = {f"sub-{p.subject}": Record.read(root, p).qualities for p in task.participants}
        notices.warn_of_group_units(people)
        everything = {**everything, **{n: q for own in people.values() for n, q in own.items()}}
    copies = notices.find_copies(everything)
    notices.warn_of_copies(copies, "Keep one, and leave out the others with --exclude-runs")
