"""A whole run, phase by phase: prepare, participant products, group analyses and reports."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from boldscout.derivatives import dataset
from boldscout.derivatives.manifests import REPORT, Manifest
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.engine.locks import locks
from boldscout.workflows.engine.notices import collected_notices
from boldscout.workflows.engine.runner import Display, Engine
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages import provenance, selection
from boldscout.workflows.stages.selection import Assignment
from boldscout.workflows.stages.superseding import supersede_outdated


def run(settings: Settings, display: Display, record: dict[str, Any] | None = None) -> list[Path]:
    """Bring the output folder up to date. Returns the reports to open.

    `record` is what a config file says of the run that is being repeated.
    """
    engine = Engine(settings, display)
    dataset.check_output_folder(engine.root)
    if settings.reports_only:
        from boldscout.workflows.stages import reports

        pages = reports.remake(engine)
    else:
        pages = _run(engine, REPORT, record)
    engine.draw_run()
    return pages


def make(
    product: str, settings: Settings, display: Display, needs: Analysis | None = None
) -> list[Manifest]:
    """Run only as far as one kind of product: a shared stage, an analysis or the reports.

    `needs` stands in for the settings' analyses in choosing the tasks and participants.
    """
    engine = Engine(settings, display)
    dataset.check_output_folder(engine.root)
    _run(engine, product, needs=needs)
    engine.draw_run()
    return [manifest for manifest in engine.manifests if manifest.product == product]


def _run(
    engine: Engine, last: str, record: dict[str, Any] | None = None, needs: Analysis | None = None
) -> list[Path]:
    settings, display, root = engine.settings, engine.display, engine.root
    whole_run, has_group = last == REPORT, settings.analysis_level == "group"
    with collected_notices(display.notice) as notices:
        display.say(f"Reading {settings.bids_dir}")
        # The phases' libraries take as long to import as the validator takes to run.
        study, assignments = selection.select(settings, needs, display, _import_phases)
        from boldscout.workflows import phases

        subjects = sorted({one.subject for job in assignments for one in job.task.participants})
        with locks(root, display.say) as hold:
            hold(f"sub-{subject}" for subject in subjects)
            dataset.write_description(root, study, provenance.container())
            sources = provenance.source_checksums(settings, study, engine.checksums)
            if record:
                provenance.compare(record, sources)
            try:
                assignments = phases.prepare(engine, assignments)
                if last != "preprocess":
                    phases.fit_effects(engine, assignments)
                chosen = assignments if whole_run else _narrowed(assignments, last)
                phases.analyse_participants(engine, chosen)
                supersede_outdated(engine, subjects, assignments)
                from boldscout.workflows.stages import reports  # left until now, for speed

                pages = reports.of_participants(engine, subjects, notices) if whole_run else []
                if has_group and chosen:
                    hold(["the group"])
                    phases.analyse_group(engine, chosen)
                if has_group and whole_run:
                    provenance.write_config(settings, study, sources)
            finally:
                hold(["the group"])
                supersede_outdated(engine, [None], assignments)
            return [reports.of_group(engine, notices)] if has_group and whole_run else pages


def _narrowed(assignments: Sequence[Assignment], name: str) -> list[Assignment]:
    """With only the analysis of this name."""
    pairs = ((job, analysis) for job in assignments for analysis in job.analyses)
    return [replace(job, analyses=(analysis,)) for job, analysis in pairs if analysis.name == name]


def _import_phases() -> None:
    import_module("boldscout.workflows.phases")
