"""Tell the user of flags that this run has no use for, so that none is believed to have acted."""

from boldscout.errors import warn
from boldscout.inputs.study import Study
from boldscout.workflows.flags.declaration import flags_of
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.settings import FLAGS, Settings


def warn_of_idle_flags(settings: Settings, study: Study) -> None:
    has_runs = any(task.has_time_series for task in study.tasks)
    by_takers: dict[str, list[str]] = {}
    for_runs = []
    for name, flag in FLAGS.items():
        if name == "analysis" or getattr(settings, name) == flag.default:
            continue
        takers = [spec.name for spec in ANALYSES.values() if name in flags_of(spec.settings)]
        if set(takers).isdisjoint(settings.analysis):
            by_takers.setdefault(" or ".join(takers), []).append(flag.name)
        elif name == "condition_column" and "task" in settings.condition_column.split("+"):
            continue  # effect maps have a task too
        elif flag.needs_runs and not has_runs:
            for_runs.append(flag.name)
    for analyses, flags in by_takers.items():
        warn(f"Not used: {', '.join(flags)}, which only --analysis {analyses} takes.")
    if settings.shared_baseline and not settings.join_tasks:
        warn("Not used: --shared-baseline, which only --join-tasks takes.")
    if for_runs:
        warn(f"Not used: {', '.join(for_runs)}, because effect maps are taken as they are.")
