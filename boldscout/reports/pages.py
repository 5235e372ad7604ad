"""The group's and each participant's page: which sections, warnings and methods they hold."""

import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from boldscout.derivatives.dataset import methods_text
from boldscout.derivatives.manifests import Manifest
from boldscout.derivatives.tables import read_json
from boldscout.reports.html import Page
from boldscout.workflows.stages.evidence import comparison


def write_group_page(
    out: Path, root: Path, manifests: Sequence[Manifest], notices: Sequence[str]
) -> Path:
    """Write group.html and its figures into `out`, from the derivatives in `root`."""
    page = Page(out, "group")
    analyses = [manifest for manifest in manifests if manifest.subject is None]
    for name in dict.fromkeys(str(manifest.task) for manifest in analyses):
        own = [manifest for manifest in analyses if manifest.task == name]
        for manifest in own:
            section = _sections_of(manifest).build(root, manifest.analysed(root))
            page.add(name, manifest.product, section)
        if section := comparison.build(root, own[0].analysed(root)):
            page.add(name, "comparison", section)
    subjects = sorted({manifest.subject for manifest in manifests if manifest.subject})
    return page.write(subjects=subjects, **_frame(root, manifests, notices))


def write_participant_page(
    out: Path, root: Path, subject: str, manifests: Sequence[Manifest], notices: Sequence[str]
) -> Path:
    """Write sub-X.html and its figures into `out`, from the derivatives in `root`."""
    page = Page(out, f"sub-{subject}")
    # Preprocessing is recorded before its own outcome, the space and the mask, is known.
    prepared = {m.task: m.analysed(root).participants[0] for m in manifests if m.participants}
    for manifest in manifests:
        build = getattr(_sections_of(manifest), "build_participant", None)
        if build and manifest.task in prepared:
            page.add(str(manifest.task), manifest.product, build(root, prepared[manifest.task]))
    return page.write(subjects=[], **_frame(root, manifests, notices))


def _sections_of(manifest: Manifest) -> Any:
    return import_module(f"boldscout.reports.sections.{manifest.product}")


def _frame(root: Path, manifests: Sequence[Manifest], notices: Sequence[str]) -> dict[str, Any]:
    paragraphs, references = methods_text(manifests)
    told = dict.fromkeys([*notices, *(notice for m in manifests for notice in m.notices)])
    return {
        "study": read_json(root / "dataset_description.json")["Name"].removeprefix("boldscout: "),
        "warnings": _alike_together(list(told)),
        "methods": paragraphs,
        "references": references,
    }


def _alike_together(notices: Sequence[str]) -> list[list[str]]:
    """Group the warnings that differ only in participants and numbers."""
    groups: dict[str, list[str]] = {}
    for notice in notices:
        groups.setdefault(re.sub(r"sub-[A-Za-z0-9]+|[-\d.]+", "", notice), []).append(notice)
    return list(groups.values())
