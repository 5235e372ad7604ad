"""Everything a run can be told, as one frozen value. Each field is the flag of the same name."""

from dataclasses import dataclass
from pathlib import Path

CONFIG_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Settings:
    bids_dir: Path
    output_dir: Path
    analysis_level: str = "group"

    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task_id: tuple[str, ...] = ()
    bids_filter_file: Path | None = None
    derivatives: Path | None = None
    space: str | None = None
    skip_bids_validation: bool = False
    bids_database_dir: Path | None = None

    analysis: tuple[str, ...] = ("systems",)
    dry_run: bool = False

    condition_column: str = "trial_type"
    category_column: str | None = None
    exclude_conditions: tuple[str, ...] = ()
    confounds: tuple[str, ...] = ("motion",)
    high_pass: float = 1 / 128
    contrast: tuple[str, ...] = ()
    hrf_model: str = "learned"

    ignore: tuple[str, ...] = ()
    dummy_scans: int | None = None
    smoothing_fwhm: float = 3.0

    mask_p: float = 1e-6
    mask: Path | None = None
    exclude_mask: Path | None = None

    response: str = "auto"
    stimulus_clusters: bool = False
    n_restarts: int | None = None
    n_components: tuple[int, ...] = ()
    n_permutations: int = 10_000
    random_seed: int = 0
    hdp_alpha: float = 100.0
    hdp_gamma: float = 5.0
    systems_model: Path | None = None
    reproducibility: tuple[str, ...] = ()
    network_method: str = "spherical"
    low_pass: float | None = None
    subdivide_network: int | None = None
    seed_coordinate: tuple[float, ...] = ()
    n_chains: int | None = None
    n_iter: int | None = None
    source_inference: str = "mcmc"
    source_noise: str = "gaussian"
    group_column: str | None = None
    compare_blob_models: bool = False

    nprocs: int = 1
    omp_nthreads: int = 1
    mem: float | None = None
    work_dir: Path | None = None
    use_plugin: Path | None = None

    reports_only: bool = False
    write_graph: bool = False
    stop_on_first_crash: bool = False
    verbose: int = 0
