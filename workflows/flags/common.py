"""The flags of every run, whatever its analyses."""

from dataclasses import dataclass
from pathlib import Path

from boldscout.workflows.flags import values
from boldscout.workflows.flags.declaration import flag, flag_group

LEVELS = ("participant", "group")


@dataclass(frozen=True)
class _Positionals:
    bids_dir: Path
    output_dir: Path
    analysis_level: str = "group"


@flag_group("What to read")
class _Reading(_Positionals):
    participant_label: tuple[str, ...] = flag(
        (),
        "only these participants, with or without sub-",
        "LABEL",
        values.label_without("sub-"),
        aliases="--participant_label",
    )
    session_label: tuple[str, ...] = flag(
        (), "only these sessions", "LABEL", values.label_without("ses-"), aliases="--session_label"
    )
    task_id: tuple[str, ...] = flag(
        (), "only these tasks", "TASK", values.label_without("task-"), aliases="-t"
    )
    bids_filter_file: Path | None = flag(
        None, "a JSON file of filters, as in fMRIPrep", "FILE", values.input_file
    )
    exclude_runs: tuple[str, ...] = flag(
        (), "leave out the runs whose names match, as in 'sub-08_*_run-3'", "PATTERN"
    )
    derivatives: Path | None = flag(
        None, "take the runs from this fMRIPrep output", "DIR", values.input_folder, aliases="-d"
    )
    space: str | None = flag(
        None,
        "the space to take from the derivatives; MNI152NLin2009aSym also brings raw runs there "
        "without a T1w image",
        "SPACE",
    )
    skip_bids_validation: bool = flag(
        False, "do not run the BIDS validator", aliases="--skip_bids_validator"
    )
    bids_database_dir: Path | None = flag(
        None,
        "keep the study's index here for reuse",
        "DIR",
        values.output_folder,
        changes_results=False,
    )


@flag_group("What to run")
class _Running(_Reading):
    analysis: tuple[str, ...] = ("systems",)  # `Settings` gives it the registry's choices
    dry_run: bool = flag(
        False,
        "list the runs, conditions and steps without opening an image",
        changes_results=False,
    )


@flag_group("Design")
class _Design(_Running):
    condition_column: str = flag(
        "trial_type",
        "the events column that names the conditions; a+b crosses columns, and task is the task",
        "COLUMN",
        needs_runs=True,
    )
    category_column: str | None = flag(
        None, "the column or sidecar field that groups them", "COLUMN"
    )
    exclude_conditions: tuple[str, ...] = flag((), "conditions to leave in the baseline", "NAME")
    nuisance_conditions: tuple[str, ...] = flag(
        (), "conditions to model, but keep out of profiles and the F test", "NAME"
    )
    select_events: tuple[str, ...] = flag(
        (),
        "only these rows are conditions; the others are nuisance",
        "COLUMN=VALUE[,VALUE]",
        needs_runs=True,
    )
    min_repeats: int = flag(
        1,
        "conditions that a participant saw fewer times become nuisance",
        "N",
        values.whole_number(1),
        needs_runs=True,
    )
    modulators: tuple[str, ...] = flag(
        (), "columns that each add a centred parametric regressor", "COLUMN", needs_runs=True
    )
    model: Path | None = flag(
        None, "take the design and contrasts from this BIDS Stats Model", "FILE", values.input_file
    )
    join_tasks: bool = flag(False, "analyse the selected tasks as one, named joined")
    shared_baseline: bool = flag(
        False, "the joined tasks have the same baseline, so do not take out each one's own"
    )
    confounds: tuple[str, ...] = flag(
        ("motion",), "nilearn's confound strategies, column names, or none", "NAME", needs_runs=True
    )
    high_pass: float = flag(
        1 / 128, "remove drift below this frequency", "HZ", values.high_pass, needs_runs=True
    )
    contrast: tuple[str, ...] = flag(
        (), 'contrasts of conditions or categories: "face - house"', "EXPRESSION"
    )
    hrf_model: str = flag(
        "learned", "the response shape", choices=("learned", "canonical"), needs_runs=True
    )


@flag_group("Preprocessing")
class _Preprocessing(_Design):
    ignore: tuple[str, ...] = flag(
        (), "corrections to skip", choices=("motion", "slicetiming", "fieldmaps"), needs_runs=True
    )
    dummy_scans: int | None = flag(
        None,
        "volumes to leave out at the start of each run (default: detected)",
        "N",
        values.whole_number(0),
        needs_runs=True,
    )
    normalisation: str = flag(
        "nonlinear",
        "how raw runs are brought to the MNI template",
        choices=("nonlinear", "affine", "none"),
        aliases="--normalization",
        needs_runs=True,
    )
    smoothing_fwhm: float = flag(
        3.0, "smoothing of runs; 0 for none", "MM", values.not_negative, needs_runs=True
    )


@flag_group("Mask")
class _Masking(_Preprocessing):
    mask_p: float = flag(
        1e-6, "keep voxels whose F test passes this level", "P", values.probability
    )
    mask: Path | None = flag(None, "analyse only inside this image", "FILE", values.input_file)
    exclude_mask: Path | None = flag(
        None,
        "leave this region out, and use its mean signal as a confound",
        "FILE",
        values.input_file,
    )


@flag_group("All models")
class _Seeding(_Masking):
    random_seed: int = flag(0, "the seed of all random choices", "N", values.whole_number(0))


@flag_group("Report")
class _Reporting(_Seeding):
    atlas: Path | None = flag(
        None,
        "name places by this label image and its _dseg.tsv (default: AAL, in a template)",
        "FILE",
        values.input_file,
    )


@flag_group("Resources")
class _Resources(_Reporting):
    nprocs: int = flag(
        1,
        "CPUs to use in all (default: those granted)",
        "N",
        values.count,
        aliases="--n_cpus --n-cpus --nthreads",
        changes_results=False,
    )
    omp_nthreads: int = flag(
        1,
        "threads of one step (default: --nprocs, at most 8)",
        "N",
        values.count,
        changes_results=False,
    )
    mem: float | None = flag(
        None,
        "memory to use in all: 8G, or a number of MB (default: that granted)",
        "SIZE",
        values.gigabytes,
        aliases="--mem_mb --mem-mb",
        changes_results=False,
    )
    work_dir: Path | None = flag(
        None,
        "keep each step's result here (default: a hidden folder in OUTPUT_DIR, emptied after)",
        "DIR",
        values.output_folder,
        aliases="-w",
        changes_results=False,
    )
    use_plugin: Path | None = flag(
        None,
        "a YAML file that names a Nipype plugin",
        "FILE",
        values.input_file,
        changes_results=False,
    )


@flag_group("Other")
class RunSettings(_Resources):
    """What the shared stages may know. Each analysis adds its own flags in its spec."""

    reports_only: bool = flag(
        False, "only remake the reports from the output folder", changes_results=False
    )
    write_graph: bool = flag(False, "draw the whole run in logs/graphs", changes_results=False)
    stop_on_first_crash: bool = flag(
        False, "do not finish other steps once one has failed", changes_results=False
    )
    verbose: int = 0
