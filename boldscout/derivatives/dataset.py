"""The files that make the output folder a BIDS dataset, and its methods text."""

from collections.abc import Sequence
from pathlib import Path

from boldscout import __version__
from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.manifests import FORMAT_VERSION, SUPERSEDED, Manifest
from boldscout.derivatives.tables import read_json, write_json
from boldscout.errors import Problem
from boldscout.inputs.study import Study

_BIDS_VERSION = "1.10.0"
# What BIDS has no rule for yet. fMRIPrep and FitLins do the same.
_IGNORED = (
    *("*.html", "figures", "group", "logs", SUPERSEDED),
    *("*_statmap.*", "*_timeseries.*", "*_xfm.*", "*_boldref.*", "*.npz", "*.dscalar.nii"),
    *("*.pscalar.nii", "*.plabel.nii"),
    *("*_hrf.*", "*_quality.*", "*_relmat.*", "*_stability.*"),
    # Beside an ignored CIFTI file, these would count as sidecars without data.
    *("*_mask.json", "*_dseg.json", "*_probseg.json"),
)
_README = """\
Derivatives of "{name}", made by boldscout {version}.

Start with group.html. Each sub-*.html shows one participant's preprocessing and model fit.

sub-*/              each participant's preprocessed runs, effects, masks and label maps
group/              tables, group maps and saved models; a JSON sidecar explains each table
figures/            the reports' figures as files
logs/CITATION.md    methods text and references for what ran
logs/decisions.json each automatic choice, and the figures that decided it
logs/config.toml    settings and checksums; give it to --config-file to repeat the run
"""


def check_output_folder(root: Path) -> None:
    """Refuse a folder that holds another dataset, or results in a format from the future."""
    path = root / "dataset_description.json"
    if not path.exists():
        return
    try:
        version = read_json(path)["BoldscoutFormatVersion"]
    except (KeyError, TypeError, ValueError):
        cause = "holds a dataset that boldscout did not write"
        raise Problem(
            root, cause, f"Use a folder of its own, such as {root}/boldscout"
        ).error() from None
    if version > FORMAT_VERSION:
        raise Problem(path, "was written by a newer boldscout", "Upgrade boldscout").error()


def write_description(root: Path, study: Study, container: dict[str, str]) -> None:
    made_by = {"Name": "boldscout", "Version": __version__}
    source = {"URL": study.root.as_uri()} | ({"DOI": study.doi} if study.doi else {})
    description = {
        "Name": f"boldscout: {study.name}",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [made_by | ({"Container": container} if container else {})],
        "SourceDatasets": [source],
        "HowToAcknowledge": "Use the methods text and references in logs/CITATION.md.",
        "BoldscoutFormatVersion": FORMAT_VERSION,
    }
    write_json(root / "dataset_description.json", description)
    write_text(root / "README", _README.format(name=study.name, version=__version__))
    write_text(root / ".bidsignore", "".join(f"{pattern}\n" for pattern in _IGNORED))


def methods_text(manifests: Sequence[Manifest]) -> tuple[dict[str, list[str]], list[str]]:
    """Each task's paragraphs, and the references. Text that holds for some people names them."""
    paragraphs: dict[str, list[str]] = {}
    for task in sorted({manifest.task for manifest in manifests if manifest.task}):
        subjects: dict[str, list[str | None]] = {}
        own = [manifest for manifest in manifests if manifest.task == task]
        for manifest in sorted(own, key=_order_of_running):
            if manifest.methods:
                subjects.setdefault(" ".join(manifest.methods), []).append(manifest.subject)
        everyone = {manifest.subject for manifest in own} - {None}
        paragraphs[task] = [
            text
            if None in who or set(who) == everyone
            else f"For {', '.join(f'sub-{name}' for name in who)}: {text}"
            for text, who in subjects.items()
        ]
    return paragraphs, sorted({line for manifest in manifests for line in manifest.references})


def write_citation(root: Path, manifests: Sequence[Manifest]) -> None:
    paragraphs, references = methods_text(manifests)
    lines = ["# Methods", f"The data were analysed with boldscout {__version__}."]
    for task, texts in paragraphs.items():
        lines += [f"## Task {task}", *texts]
    lines += ["# References", "\n".join(f"- {reference}" for reference in references)]
    write_text(root / "logs" / "CITATION.md", "\n\n".join(lines) + "\n")


def write_decisions(root: Path, manifests: Sequence[Manifest]) -> None:
    """Each automatic choice and value in force, with the figures that decided it."""
    decisions = [
        {"product": manifest.product, "task": manifest.task, "subject": manifest.subject} | entry
        for manifest in sorted(manifests, key=_order_of_running)
        for entry in manifest.decisions
    ]
    content = {"format_version": FORMAT_VERSION, "decisions": decisions}
    write_json(root / "logs" / "decisions.json", content)


def _order_of_running(manifest: Manifest) -> tuple[bool, bool, bool]:
    return manifest.subject is None, manifest.product != "preprocess", manifest.product != "effects"
