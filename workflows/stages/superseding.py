"""Keep results of different inputs or settings apart, when a run remakes only some of them."""

from collections.abc import Sequence
from typing import Any

from boldscout.derivatives.manifests import (
    REPORT,
    SUPERSEDED,
    Manifest,
    read_manifests,
    supersede,
    unchanged,
)
from boldscout.inputs.study import Task
from boldscout.workflows.engine.runner import Engine
from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.stages.selection import Assignment


def shared_settings(settings: RunSettings, group: Task | None = None) -> dict[str, Any]:
    """What all results of one task must agree on to stand side by side."""
    shared: dict[str, Any] = {
        "smoothing_fwhm": settings.smoothing_fwhm,
        "confounds": list(settings.confounds),
        "high_pass": settings.high_pass,
    }
    if group:
        shared["participants"] = [person.subject for person in group.participants]
    return shared


def supersede_outdated(
    engine: Engine, owners: Sequence[str | None], assignments: Sequence[Assignment]
) -> None:
    """Move aside what no longer fits, among the products of these subjects (None: the group)."""
    tasks = {job.task.name: job.task for job in assignments}

    def is_outdated(manifest: Manifest) -> bool:
        if manifest.task in tasks:
            whole_group = manifest.subject is None and engine.settings.analysis_level == "group"
            now = shared_settings(engine.settings, tasks[manifest.task] if whole_group else None)
            if any(manifest.shared_settings.get(name, now[name]) != now[name] for name in now):
                return True
        intact = unchanged(engine.root, manifest.inputs, engine.checksums)
        return not (intact and manifest.fingerprint)

    for owner in owners:
        moved = False
        # Moving one product can outdate another.
        while outdated := [
            manifest
            for manifest in read_manifests(engine.root, owner)
            if (moved or manifest.product != REPORT) and is_outdated(manifest)
        ]:
            moved = True
            for manifest in outdated:
                supersede(engine.root, manifest)
                if manifest.product != REPORT:
                    engine.display.notice(
                        f"The earlier {manifest.name.replace('_', ' ')} results came from other "
                        f"inputs or settings, and were moved to {SUPERSEDED}/ in the output folder."
                    )
