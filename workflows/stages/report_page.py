"""The step that writes a report's page."""

from pathlib import Path

from boldscout.derivatives.manifests import read_manifest
from boldscout.reports import pages


def write_page(
    out: Path,
    *,
    root: str,
    subject: str | None,
    manifests: list[Path],
    notices: list[str],
    builders: dict[str, pages.Builder],
    n_jobs: int,
) -> None:
    shown = [manifest for manifest in map(read_manifest, manifests) if manifest]
    if subject is None:
        pages.write_group_page(out, Path(root), shown, notices, builders, n_jobs)
    else:
        pages.write_participant_page(out, Path(root), subject, shown, notices, builders, n_jobs)
