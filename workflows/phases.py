"""The phases of a run. Each gathers its products' graphs, and has the engine run them together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from boldscout.derivatives import dataset
from boldscout.derivatives.manifests import REPORT, Manifest
from boldscout.errors import InputError, warn
from boldscout.inputs.study import Participant, Study, Task
from boldscout.workflows.engine.display import Display
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.locks import locks
from boldscout.workflows.engine.resources import without_garbage_collection
from boldscout.workflows.engine.runner import Engine, Product
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages import provenance
from boldscout.workflows.stages.account import graph as account
from boldscout.workflows.stages.effects import graph as effects
from boldscout.workflows.stages.preprocess import graph as preprocess
from boldscout.workflows.stages.regions.graph import add_regions
from boldscout.workflows.stages.selection import Assignment
from boldscout.workflows.stages.superseding import shared_settings, supersede_outdated


@dataclass(frozen=True)
class Outcome:
    pages: list[Path]  #: the reports to open
    manifests: list[Manifest]  #: of each product, whether it was made or was up to date


def run_phases(
    settings: Settings,
    display: Display,
    study: Study,
    assignments: Sequence[Assignment],
    last: str,
    notices: Sequence[str],
    record: dict[str, Any] | None,
) -> Outcome:
    """As far as the product named `last`. The reports show the `notices` gathered until then."""
    engine = Engine(settings, display)
    whole_run, has_group = last == REPORT, settings.analysis_level == "group"
    subjects = sorted({one.subject for job in assignments for one in job.task.participants})
    with locks(engine.root, display.say) as hold:
        hold(f"sub-{subject}" for subject in subjects)
        dataset.write_description(engine.root, study, provenance.container())
        sources = provenance.source_checksums(settings, study, engine.checksums)
        if record:
            provenance.compare(record, sources)
        try:
            assignments = _prepare(engine, assignments)
            if last != "preprocess":
                _effects(engine, assignments, whole_run)
            chosen = assignments if whole_run else _narrowed(assignments, last)
            _participant_analyses(engine, chosen)
            supersede_outdated(engine, subjects, assignments)
            from boldscout.workflows.stages import reports  # see _import_later_phases

            pages = reports.of_participants(engine, subjects, notices) if whole_run else []
            if has_group and chosen:
                hold(["the group"])
                _group_level(engine, chosen)
            if has_group and whole_run:
                provenance.write_config(settings, study, sources)
        finally:
            hold(["the group"])
            supersede_outdated(engine, [None], assignments)
        if has_group and whole_run:
            pages = [reports.of_group(engine, notices)]
    engine.draw_run()
    return Outcome(pages, engine.manifests)


def remake_reports(settings: Settings, display: Display) -> list[Path]:
    from boldscout.workflows.stages import reports

    engine = Engine(settings, display)
    pages = reports.remake(engine)
    engine.draw_run()
    return pages


def _narrowed(assignments: Sequence[Assignment], name: str) -> list[Assignment]:
    """With only the analysis of this name."""
    pairs = ((job, analysis) for job in assignments for analysis in job.analyses)
    return [replace(job, analyses=(analysis,)) for job, analysis in pairs if analysis.name == name]


def _prepare(engine: Engine, assignments: Sequence[Assignment]) -> list[Assignment]:
    settings = engine.settings
    products = [
        Product(
            preprocess.init_preprocess_wf(person, settings, job.task),
            Manifest("preprocess", person.task, person.subject),
        )
        for job in assignments
        for person in job.task.participants
    ]
    engine.run("Preprocessing", products)
    account.compare_participants([job.task for job in assignments], engine.root)

    def prepared(task: Task) -> Task:
        people = (preprocess.prepared(person, settings) for person in task.participants)
        return replace(task, participants=tuple(people))

    return [replace(job, task=prepared(job.task)) for job in assignments]


def _effects(engine: Engine, assignments: Sequence[Assignment], whole_run: bool) -> None:
    fits = [
        _own_product(engine, effects.init_participant_wf(person, engine.settings, job.task), person)
        for job in assignments
        for person in job.task.participants
        if job.needs_effects and person.conditions
    ]
    accounts = [
        _own_product(engine, account.init_participant_wf(person, engine.settings), person)
        for job in assignments
        for person in job.task.participants
    ]
    engine.run(
        "Effects" if fits else "Account of the data",
        accounts + fits,
        when_idle=partial(_import_later_phases, assignments) if whole_run else None,
    )


def _import_later_phases(assignments: Sequence[Assignment]) -> None:
    """Matplotlib and scikit-learn take most of a second, which a spare CPU hides."""
    with without_garbage_collection():
        import_module("boldscout.workflows.stages.reports")
        for analysis in (analysis for job in assignments for analysis in job.analyses):
            _ = analysis.workflow, analysis.section


def _participant_analyses(engine: Engine, assignments: Sequence[Assignment]) -> None:
    products = []
    for job in assignments:
        for analysis in job.analyses:
            if build := getattr(analysis.workflow, "init_participant_wf", None):
                settings = analysis.own_settings(engine.settings)
                people = job.task_for(analysis).participants
                graphs = ((build(person, settings), person) for person in people)
                products += [_own_product(engine, *pair) for pair in graphs if pair[0] is not None]
    engine.run("Participant analyses", products)


def _own_product(engine: Engine, graph: Graph, person: Participant) -> Product:
    shared = shared_settings(engine.settings)
    manifest = Manifest(graph.name, person.task, person.subject, shared_settings=shared)
    return Product(graph, manifest.about(engine.root, Task(person.task, (person,))))


def _group_level(engine: Engine, assignments: Sequence[Assignment]) -> None:
    products = []
    refusals: dict[str, InputError] = {}
    for job in assignments:
        shared = shared_settings(engine.settings, job.task)
        graph = account.init_group_wf(job.task, engine.settings)
        manifest = Manifest(graph.name, job.task.name, shared_settings=shared)
        products.append(Product(graph, manifest.about(engine.root, job.task)))
        for analysis in job.analyses:
            task = job.task_for(analysis)
            if analysis.needs_responsive_voxels:
                try:
                    task = effects.responsive_only(task, engine.root)
                except InputError as refusal:
                    refusals[task.name] = refusal
                    continue
            manifest = Manifest(analysis.name, task.name, shared_settings=shared)
            graph = analysis.workflow.init_group_wf(task, analysis.own_settings(engine.settings))
            add_regions(graph, analysis, task, engine.settings)
            products.append(Product(graph, manifest.about(engine.root, task)))
    if len(refusals) == len(assignments):
        raise next(iter(refusals.values()))
    for reason in refusals.values():
        warn(str(reason))
    engine.run("Group analyses", products)
