"""Tell the user of flags that this run has no use for, so that none is believed to have acted."""

from collections.abc import Iterable

from boldscout.errors import warn
from boldscout.inputs.study import Study
from boldscout.workflows.settings import Settings

_SETTINGS_OF_ANALYSES = {
    ("systems",): ("response", "stimulus_clusters", "hdp_alpha", "hdp_gamma", "systems_model"),
    ("systems", "profiles", "ica"): ("n_permutations", "reproducibility"),
    ("systems", "profiles", "ica", "networks"): ("n_restarts",),
    ("profiles", "ica", "networks", "sources"): ("n_components",),
    ("networks",): ("network_method", "low_pass", "subdivide_network", "seed_coordinate"),
    ("sources",): ("source_inference", "source_noise"),
    ("sources", "blobs"): ("n_chains", "n_iter"),
    ("blobs",): ("group_column", "compare_blob_models"),
}
_SETTINGS_OF_RUNS = (
    "condition_column",
    "confounds",
    "high_pass",
    "hrf_model",
    "ignore",
    "dummy_scans",
    "smoothing_fwhm",
    "mask_p",
)


def warn_of_idle_flags(settings: Settings, study: Study) -> None:
    for analyses, names in _SETTINGS_OF_ANALYSES.items():
        if set(analyses).isdisjoint(settings.analysis) and (flags := _changed(settings, names)):
            warn(f"Not used: {flags}, which only --analysis {' or '.join(analyses)} takes.")
    has_runs = any(task.has_time_series for task in study.tasks)
    if not has_runs and (flags := _changed(settings, _SETTINGS_OF_RUNS)):
        warn(f"Not used: {flags}, because effect maps are taken as they are.")


def _changed(settings: Settings, names: Iterable[str]) -> str:
    changed = (name for name in names if getattr(settings, name) != getattr(Settings, name))
    return ", ".join(f"--{name.replace('_', '-')}" for name in changed)
