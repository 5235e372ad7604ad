"""What --dry-run prints. It imports no stage that a plan does not need."""

from collections.abc import Iterator

from boldscout.derivatives import dataset
from boldscout.inputs.plan import describe
from boldscout.inputs.study import Task
from boldscout.phrases import listed
from boldscout.workflows.engine.display import Display
from boldscout.workflows.engine.notices import collected_notices
from boldscout.workflows.engine.plugins import choose_plugin
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages import selection
from boldscout.workflows.stages.preprocess.routes import route_to_template


def plan(settings: Settings, display: Display) -> str:
    """Check the study without opening an image, and say what a run would do."""
    dataset.check_output_folder(settings.output_dir)
    choose_plugin(settings)
    with collected_notices(display.notice):
        study, assignments = selection.select(settings, display=display)
    alike: dict[tuple[str, str], list[str]] = {}
    for assignment in assignments:
        steps = [*_preparation(assignment.task, settings)]
        if assignment.needs_effects:
            steps.append("effects and responsive mask")
        names = ", ".join(analysis.name for analysis in assignment.analyses)
        alike.setdefault((", ".join(steps), names), []).append(assignment.task.name)
    lines = [describe(study, verbose=settings.verbose > 0), "", "Steps"]
    for (preparation, names), tasks in alike.items():
        heading = f"task{'s' if tasks[1:] else ''} {listed(tasks)}"
        lines += [f"  {heading}", f"    participant level: {preparation}"]
        if settings.analysis_level == "group":
            lines.append(f"    group level: {names}")
    return "\n".join([*lines, f"Nothing was written. A run would write to {settings.output_dir}."])


def _preparation(task: Task, settings: Settings) -> Iterator[str]:
    raw = [run for run in task.runs if not run.preprocessed]
    steps = {
        "motion correction": raw and "motion" not in settings.ignore,
        "slice timing": any(run.slice_times for run in raw)
        and "slicetiming" not in settings.ignore,
        "echo combination": any(len(run.images) > 1 for run in raw),
        "field maps": any(run.fieldmap for run in raw) and "fieldmaps" not in settings.ignore,
        "registration to T1w and MNI": any(
            route_to_template(person, settings, task) for person in task.participants
        ),
        "brain mask": True,
        "smoothing": task.has_time_series and settings.smoothing_fwhm,
    }
    return (name for name, runs in steps.items() if runs)
