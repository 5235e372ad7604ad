"""A whole run: read the study, and then go through the phases."""

import logging
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from boldscout.derivatives import dataset
from boldscout.derivatives.manifests import REPORT, Manifest
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.engine.display import Display
from boldscout.workflows.engine.notices import collected_notices
from boldscout.workflows.engine.resources import without_garbage_collection
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages import selection

if TYPE_CHECKING:
    from boldscout.workflows.phases import Outcome

NIPYPE_LOGGERS = ("nipype.workflow", "nipype.interface", "nipype.utils")


def run(settings: Settings, display: Display, record: dict[str, Any] | None = None) -> list[Path]:
    """Bring the output folder up to date. Returns the reports to open.

    `record` is what a config file says of the run that is being repeated.
    """
    dataset.check_output_folder(settings.output_dir)
    if settings.reports_only:
        _import_phases()
        from boldscout.workflows.phases import remake_reports

        return remake_reports(settings, display)
    return _run(settings, display, REPORT, record).pages


def make(
    product: str, settings: Settings, display: Display, needs: Analysis | None = None
) -> list[Manifest]:
    """Run only as far as one kind of product: a shared stage, an analysis or the reports.

    `needs` stands in for the settings' analyses in choosing the tasks and participants.
    """
    dataset.check_output_folder(settings.output_dir)
    made = _run(settings, display, product, needs=needs).manifests
    return [manifest for manifest in made if manifest.product == product]


def _run(
    settings: Settings,
    display: Display,
    last: str,
    record: dict[str, Any] | None = None,
    needs: Analysis | None = None,
) -> "Outcome":
    with collected_notices(display.notice) as notices:
        display.say(f"Reading {settings.bids_dir}")
        study, assignments = selection.select(settings, needs, display, _import_phases)
        _import_phases()  # if no validator ran
        from boldscout.workflows.phases import run_phases

        return run_phases(settings, display, study, assignments, last, notices, record)


def _import_phases() -> None:
    """Nipype and SciPy take as long to import as the validator takes to run, so they overlap."""
    # Importing Nipype resets the levels that its loggers were given.
    levels = {logger: logger.level for logger in map(logging.getLogger, NIPYPE_LOGGERS)}
    with without_garbage_collection():
        import_module("boldscout.workflows.phases")
    for logger, level in levels.items():
        logger.setLevel(level or logger.level)
