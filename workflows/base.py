"""A whole run, phase by phase: prepare, participant products, group analyses and reports."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from boldscout.derivatives import dataset
from boldscout.derivatives.manifests import Manifest
from boldscout.errors import InputError, warn
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.locks import locks
from boldscout.workflows.engine.notices import collected_notices
from boldscout.workflows.engine.plugins import choose_plugin
from boldscout.workflows.engine.runner import Display, Engine, Product
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages import provenance, reports, selection
from boldscout.workflows.stages.effects import graph as effects
from boldscout.workflows.stages.preprocess import graph as preprocess
from boldscout.workflows.stages.selection import Assignment
from boldscout.workflows.stages.superseding import shared_settings, supersede_outdated


def plan(settings: Settings, display: Display) -> str:
    """Check the study without opening an image, and say what a run would do."""
    dataset.check_output_folder(settings.output_dir)
    choose_plugin(settings)
    with collected_notices(display.notice):
        return selection.plan(settings)


def run(settings: Settings, display: Display, record: dict[str, Any] | None = None) -> list[Path]:
    """Bring the output folder up to date. Returns the reports to open.

    `record` is what a config file says of the run that is being repeated.
    """
    root, engine = settings.output_dir, Engine(settings, display)
    dataset.check_output_folder(root)
    if settings.reports_only:
        pages = reports.remake(engine)
        engine.draw_run()
        return pages
    with collected_notices(display.notice) as notices:
        display.say(f"Reading {settings.bids_dir}")
        study, assignments = selection.select(settings)
        subjects = sorted({one.subject for job in assignments for one in job.task.participants})
        with locks(root, display.say) as hold:
            hold(f"sub-{subject}" for subject in subjects)
            dataset.write_description(root, study, provenance.container())
            sources = provenance.source_checksums(settings, study, engine.checksums)
            if record:
                provenance.compare(record, sources)
            try:
                assignments = _prepare(engine, assignments)
                _participant_level(engine, assignments)
                supersede_outdated(engine, subjects, assignments)
                pages = reports.of_participants(engine, subjects, notices)
                if settings.analysis_level == "group":
                    hold(["the group"])
                    _group_level(engine, assignments)
                    provenance.write_config(settings, study, sources)
            finally:
                hold(["the group"])
                supersede_outdated(engine, [None], assignments)
            if settings.analysis_level == "group":
                pages = [reports.of_group(engine, notices)]
            engine.draw_run()
            return pages


def _prepare(engine: Engine, assignments: Sequence[Assignment]) -> list[Assignment]:
    settings = engine.settings
    products = [
        Product(
            preprocess.init_preprocess_wf(person, settings),
            Manifest("preprocess", person.task, person.subject),
        )
        for job in assignments
        for person in job.task.participants
    ]
    engine.run("Preprocessing", products)

    def prepared(task: Task) -> Task:
        people = (preprocess.prepared(person, settings) for person in task.participants)
        return replace(task, participants=tuple(people))

    return [replace(job, task=prepared(job.task)) for job in assignments]


def _participant_level(engine: Engine, assignments: Sequence[Assignment]) -> None:
    settings = engine.settings

    def product(graph: Graph, person: Participant) -> Product:
        manifest = Manifest(graph.name, person.task, person.subject)
        manifest = replace(manifest, shared_settings=shared_settings(settings))
        return Product(graph, manifest.about(engine.root, Task(person.task, (person,))))

    fits = [
        product(effects.init_participant_wf(person, settings, job.task), person)
        for job in assignments
        for person in job.task.participants
        if job.needs_effects and person.conditions
    ]
    engine.run("Effects", fits)
    own = [
        product(
            analysis.workflow.init_participant_wf(person, analysis.own_settings(settings)), person
        )
        for job in assignments
        for analysis in job.analyses
        if hasattr(analysis.workflow, "init_participant_wf")
        for person in job.task_for(analysis).participants
    ]
    engine.run("Participant analyses", own)


def _group_level(engine: Engine, assignments: Sequence[Assignment]) -> None:
    products = []
    refusals: dict[str, InputError] = {}
    for job in assignments:
        for analysis in job.analyses:
            task = job.task_for(analysis)
            if analysis.needs_responsive_voxels:
                try:
                    task = effects.responsive_only(task, engine.root)
                except InputError as refusal:
                    refusals[task.name] = refusal
                    continue
            shared = shared_settings(engine.settings, job.task)
            manifest = Manifest(analysis.name, task.name, shared_settings=shared)
            graph = analysis.workflow.init_group_wf(task, analysis.own_settings(engine.settings))
            products.append(Product(graph, manifest.about(engine.root, task)))
    if len(refusals) == len(assignments):
        raise next(iter(refusals.values()))
    for reason in refusals.values():
        warn(str(reason))
    engine.run("Group analyses", products)
