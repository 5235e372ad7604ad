"""The group's and each participant's page: which sections, warnings and methods they hold."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from boldscout.derivatives.dataset import methods_text
from boldscout.derivatives.manifests import Manifest
from boldscout.derivatives.tables import read_json
from boldscout.reports.blocks import Section
from boldscout.reports.html import Page
from boldscout.reports.places import with_regions

#: Makes a section from the output folder, for a task or for a participant.
Builder = Callable[[Path, Any], Section | None]


def write_group_page(
    out: Path,
    root: Path,
    manifests: Sequence[Manifest],
    notices: Sequence[str],
    builders: Mapping[str, Builder],
    n_jobs: int = 1,
) -> Path:
    """Write group.html and its figures into `out`, from the derivatives in `root`.

    `builders` has an entry for each product. One named `comparison` ends each task.
    """
    analyses = [manifest for manifest in manifests if manifest.subject is None]
    with closing(Page(out, "group", n_jobs)) as page:
        for task in dict.fromkeys(str(manifest.task) for manifest in analyses):
            own = {m.product: m.analysed(root) for m in analyses if m.task == task}
            for name, analysed in [*own.items(), ("comparison", next(iter(own.values())))]:
                if section := builders[name](root, analysed):
                    page.add(task, name, with_regions(section, root, task))
        subjects = sorted({manifest.subject for manifest in manifests if manifest.subject})
        return page.write(subjects=subjects, **_frame(root, manifests, notices))


def write_participant_page(
    out: Path,
    root: Path,
    subject: str,
    manifests: Sequence[Manifest],
    notices: Sequence[str],
    builders: Mapping[str, Builder],
    n_jobs: int = 1,
) -> Path:
    """Write sub-X.html, with a section for each product that has an entry in `builders`."""
    # Preprocessing is recorded before its own outcome, the space and the mask, is known.
    prepared = {m.task: m.analysed(root).participants[0] for m in manifests if m.participants}
    with closing(Page(out, f"sub-{subject}", n_jobs)) as page:
        for manifest in manifests:
            build = builders.get(manifest.product)
            if (
                build
                and manifest.task in prepared
                and (section := build(root, prepared[manifest.task]))
            ):
                page.add(str(manifest.task), manifest.product, section)
        return page.write(subjects=[], **_frame(root, manifests, notices))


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
