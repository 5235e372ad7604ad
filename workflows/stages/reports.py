"""The reports, as steps that depend on the manifests of what they show."""

import re
from collections.abc import Sequence
from pathlib import Path

from boldscout.derivatives import dataset
from boldscout.derivatives.manifests import (
    REPORT,
    Manifest,
    read_manifest,
    read_manifests,
    subjects_in,
)
from boldscout.errors import Problem
from boldscout.reports import pages
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.locks import locks
from boldscout.workflows.engine.runner import Engine, Product
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.stages.account import section as account_section
from boldscout.workflows.stages.effects import section as effects_section
from boldscout.workflows.stages.evidence import comparison
from boldscout.workflows.stages.preprocess import section as preprocess_section
from boldscout.workflows.stages.report_page import write_page

_STAGES = {"account": account_section, "preprocess": preprocess_section, "effects": effects_section}
_ORDER = (*_STAGES, *ANALYSES)


def of_participants(engine: Engine, subjects: Sequence[str], notices: Sequence[str]) -> list[Path]:
    """Each page gets the study's warnings that are about its participant, or about nobody."""

    def about(subject: str) -> list[str]:
        named = {notice: re.findall(r"sub-([A-Za-z0-9+]+)", notice) for notice in notices}
        return [notice for notice, names in named.items() if subject in names or not names]

    products = [_product(engine, one, about(one), len(subjects)) for one in subjects]
    engine.run("Participant reports", products)
    return [engine.root / f"sub-{subject}.html" for subject in subjects]


def of_group(engine: Engine, notices: Sequence[str]) -> Path:
    shown = shown_on_page(engine.root, None)
    dataset.write_citation(engine.root, shown)
    dataset.write_decisions(engine.root, shown)
    engine.run("Group report", [_product(engine, None, notices)])
    return engine.root / "group.html"


def remake(engine: Engine) -> list[Path]:
    """What --reports-only does. The warnings of the run that made the results are kept."""
    root, settings = engine.root, engine.settings
    chosen = settings.participant_label
    owners: list[str | None] = [one for one in subjects_in(root) if not chosen or one in chosen]
    if settings.analysis_level == "group":
        owners.append(None)
    owners = [owner for owner in owners if any(m.participants for m in shown_on_page(root, owner))]
    if not owners:
        raise Problem(root, "holds no results to report", "Run without --reports-only").error()
    with locks(root, engine.display.say) as hold:
        hold(f"sub-{owner}" if owner else "the group" for owner in owners)
        products = []
        for owner in owners:
            earlier = read_manifest(Manifest(REPORT, subject=owner).path(root))
            notices = earlier.notices if earlier else []
            products.append(_product(engine, owner, notices, len(owners)))
        engine.run("Reports", products, force=True)
    return [root / (f"sub-{owner}.html" if owner else "group.html") for owner in owners]


def shown_on_page(root: Path, subject: str | None) -> list[Manifest]:
    """The finished products on a page. The group's also tells of its participants' products."""
    found = [m for m in read_manifests(root, subject) if m.fingerprint and m.product in _ORDER]
    found.sort(key=lambda manifest: (manifest.task, _ORDER.index(manifest.product)))
    if subject is None:
        members = {(record["subject"], m.task) for m in found for record in m.participants}
        products = {*_STAGES, *(manifest.product for manifest in found)}
        for name in sorted({name for name, _ in members}):
            own = shown_on_page(root, name)
            found += [m for m in own if (name, m.task) in members and m.product in products]
    return found


def section_builders(shown: Sequence[Manifest], subject: str | None) -> dict[str, pages.Builder]:
    """They are a step's arguments, so that a page is remade when the code of one changes."""
    sections = {
        product: _STAGES.get(product) or ANALYSES[product].section
        for product in (manifest.product for manifest in shown if manifest.subject == subject)
    }
    if subject is None:
        return {
            name: module.build for name, module in (sections | {"comparison": comparison}).items()
        }
    return {
        name: module.build_participant
        for name, module in sections.items()
        if hasattr(module, "build_participant")
    }


def _product(
    engine: Engine, subject: str | None, notices: Sequence[str], n_pages: int = 1
) -> Product:
    """The `n_pages` that are made side by side share the CPUs."""
    settings = engine.settings
    graph, shown = Graph(REPORT), shown_on_page(engine.root, subject)
    page = graph.step(
        "page",
        write_page,
        mem_gb=1,
        threads=min(settings.omp_nthreads, max(1, settings.nprocs // n_pages)),
        root=str(engine.root),
        subject=subject,
        manifests=[manifest.path(engine.root) for manifest in shown],
        notices=list(notices),
        builders=section_builders(shown, subject),
    )
    graph.publish(page)
    return Product(graph, Manifest(REPORT, subject=subject, notices=list(notices)))
