"""Every flag of `boldscout`. Each sets the field of `Settings` that has its name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from boldscout.workflows.flags import values
from boldscout.workflows.registry import ANALYSES


@dataclass(frozen=True)
class Flag:
    spellings: str  #: separated by spaces; the first is its name
    help: str
    metavar: str | None = None
    read: Callable[[str], Any] = str
    choices: tuple[str, ...] | None = None

    @property
    def name(self) -> str:
        return self.spellings.split()[0]

    @property
    def field(self) -> str:
        return self.name.removeprefix("--").replace("-", "_")


_count = values.whole_number(1)

GROUPS = {
    "What to read": (
        Flag(
            "--participant-label --participant_label",
            "only these participants, with or without sub-",
            "LABEL",
            values.label_without("sub-"),
        ),
        Flag(
            "--session-label --session_label",
            "only these sessions",
            "LABEL",
            values.label_without("ses-"),
        ),
        Flag("--task-id -t", "only these tasks", "TASK", values.label_without("task-")),
        Flag("--bids-filter-file", "a JSON file of filters, as in fMRIPrep", "FILE", values.path),
        Flag("--derivatives -d", "take the runs from this fMRIPrep output", "DIR", values.path),
        Flag("--space", "the space to take from the derivatives", "SPACE"),
        Flag("--skip-bids-validation --skip_bids_validator", "do not run the BIDS validator"),
        Flag("--bids-database-dir", "keep the study's index here for reuse", "DIR", values.path),
    ),
    "What to run": (
        Flag("--analysis", "the analyses", choices=tuple(ANALYSES)),
        Flag("--dry-run", "list the runs, conditions and steps without opening an image"),
    ),
    "Design": (
        Flag("--condition-column", "the events column that names the conditions", "COLUMN"),
        Flag("--category-column", "the column or sidecar field that groups them", "COLUMN"),
        Flag("--exclude-conditions", "conditions to leave out", "NAME"),
        Flag("--confounds", "nilearn's confound strategies, column names, or none", "NAME"),
        Flag("--high-pass", "remove drift below this frequency", "HZ", values.high_pass),
        Flag("--contrast", 'contrasts of conditions or categories: "face - house"', "EXPRESSION"),
        Flag("--hrf-model", "the response shape", choices=("learned", "canonical")),
    ),
    "Preprocessing": (
        Flag("--ignore", "corrections to skip", choices=("motion", "slicetiming", "fieldmaps")),
        Flag(
            "--dummy-scans",
            "volumes to leave out at the start of each run (default: detected)",
            "N",
            values.whole_number(0),
        ),
        Flag("--smoothing-fwhm", "smoothing of runs; 0 for none", "MM", values.not_negative),
    ),
    "Mask": (
        Flag("--mask-p", "keep voxels whose F test passes this level", "P", values.probability),
        Flag("--mask", "analyse only inside this image", "FILE", values.path),
        Flag(
            "--exclude-mask",
            "leave this region out, and use its mean signal as a confound",
            "FILE",
            values.path,
        ),
    ),
    "All models": (
        Flag("--n-restarts", "starts of each optimiser (default: the model's own)", "N", _count),
        Flag(
            "--n-components",
            "how many profiles, components, networks or sources (the last two take several)",
            "N",
            _count,
        ),
        Flag("--n-chains", "chains of each sampler (default: the model's own)", "N", _count),
        Flag("--n-iter", "sweeps of each chain (default: see the method's page)", "N", _count),
        Flag("--random-seed", "the seed of all random choices", "N", values.whole_number(0)),
    ),
    "Systems, profiles and ICA": (
        Flag("--response", "the systems' response model", choices=("auto", "binary", "graded")),
        Flag("--stimulus-clusters", "learn categories of stimuli together with the systems"),
        Flag("--hdp-alpha", "how alike people's shares of the systems are", "A", values.positive),
        Flag("--hdp-gamma", "how readily new systems appear", "G", values.positive),
        Flag(
            "--systems-model",
            "map the participants onto this saved model, and fit no new systems",
            "FILE",
            values.path,
        ),
        Flag(
            "--n-permutations", "of the consistency test; 0 skips it", "N", values.whole_number(0)
        ),
        Flag(
            "--reproducibility",
            "checks that refit the model",
            choices=("subjects", "runs", "categories", "restarts", "hyperparameters", "all"),
        ),
    ),
    "Networks": (
        Flag(
            "--network-method",
            "a mixture's covariance, its k-means limit, or normalised cuts",
            choices=("spherical", "diagonal", "kmeans", "spectral"),
        ),
        Flag("--low-pass", "remove fluctuations above this frequency", "HZ", values.positive),
        Flag("--subdivide-network", "also split the network with this index", "INDEX", _count),
        Flag("--seed-coordinate", "x y z of each seed to compare with", "MM", values.number),
    ),
    "Sources": (
        Flag("--source-inference", "how sources are fitted", choices=("mcmc", "variational")),
        Flag("--source-noise", "the noise model", choices=("gaussian", "student")),
    ),
    "Blobs": (
        Flag("--group-column", "the participants.tsv column that defines groups", "COLUMN"),
        Flag("--compare-blob-models", "score the models on held-out runs and groups"),
    ),
    "Resources": (
        Flag(
            "--nprocs --n_cpus --n-cpus --nthreads",
            "CPUs to use in all (default: those granted)",
            "N",
            _count,
        ),
        Flag("--omp-nthreads", "threads of one step (default: --nprocs, at most 8)", "N", _count),
        Flag(
            "--mem --mem_mb --mem-mb",
            "memory to use in all: 8G, or a number of MB (default: that granted)",
            "SIZE",
            values.gigabytes,
        ),
        Flag(
            "--work-dir -w",
            "keep each step's result here (default: a hidden folder in OUTPUT_DIR, emptied after)",
            "DIR",
            values.path,
        ),
        Flag("--use-plugin", "a YAML file that names a Nipype plugin", "FILE", values.path),
    ),
    "Other": (
        Flag("--reports-only", "only remake the reports from the output folder"),
        Flag("--write-graph", "write the graphs that run to logs/graphs"),
        Flag("--stop-on-first-crash", "do not finish other steps once one has failed"),
    ),
}
FLAGS = {flag.field: flag for group in GROUPS.values() for flag in group}
