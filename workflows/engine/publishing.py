"""The last step of every graph, which moves its results into the output folder."""

import shutil
import uuid
from dataclasses import replace
from pathlib import Path

from boldscout.derivatives import manifests
from boldscout.derivatives.checksums import Checksums
from boldscout.derivatives.manifests import Manifest
from boldscout.errors import StepError
from boldscout.workflows.engine.interface import record_of
from boldscout.workflows.engine.step_folder import decisions_of, outcome_of


def publish(
    out: Path,
    *,
    steps: list[Path],
    fingerprints: list[str],
    published: list[Path],
    root: Path,
    manifest: Manifest,
    checksums: Checksums,
    keep_work: bool,
) -> None:
    notices, methods, decisions = [*manifest.notices], [*manifest.methods], [*manifest.decisions]
    for step, expected in zip(steps, fingerprints, strict=True):
        record = record_of(step)
        if record["fingerprint"] != expected:
            raise StepError(f"{step} holds the result of other inputs or settings")
        notices += record["notices"]
        methods += outcome_of(step)
        decisions += decisions_of(step)
    manifest = replace(
        manifest,
        notices=list(dict.fromkeys(notices)),
        methods=list(dict.fromkeys(methods)),
        decisions=decisions,
    )
    manifests.publish(root, manifest, published, checksums)
    for step in () if keep_work else steps:
        # Renamed first, since Nipype would take a half-deleted folder for a cached result.
        shutil.rmtree(step.parent.rename(out / uuid.uuid4().hex))
