"""One run of all six analyses: its files, its report in a real browser, and its rerun."""

import itertools
import json
import os
import re
import shutil
import tomllib

import nibabel as nib
import numpy as np
import pytest
from matplotlib.text import Text

import boldscout
from boldscout.derivatives.tables import read_table
from boldscout.reports import html, pages
from boldscout.simulate.study import TINY, simulate_study
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.stages.reports import section_builders, shown_on_page
from tests.app.browser import open_page
from tests.app.running import checksums, run_process

HOSTILE = "<script>alert(1)</script>"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("all") / "study"
    simulate_study(folder, **TINY | {"subjects": 3, "preprocessed": True})
    description = folder / "dataset_description.json"
    named = json.loads(description.read_text()) | {"Name": HOSTILE, "DatasetDOI": "doi:10.0/test"}
    description.write_text(json.dumps(named))
    return folder


@pytest.fixture(scope="module")
def results(study, run_app):
    out = study.parent / "results"
    before = checksums(study, endings=(".gz", ".tsv", ".json", ".txt"))
    output = run_app(
        *(study, out, "group", "--derivatives", study / "derivatives" / "fmriprep"),
        *("--analysis", *ANALYSES, "--category-column", "category"),
        *("--n-restarts", 2, "--n-iter", 200, "--n-chains", 2, "--n-permutations", 200),
    ).output
    assert output.splitlines()[-1] == f"Report: {out / 'group.html'}"
    assert checksums(study, endings=(".gz", ".tsv", ".json", ".txt")) == before
    return out


@pytest.mark.parametrize("analysis", ANALYSES)
def test_the_promised_output_names(results, analysis):
    summary = read_table(results / f"group/task-images_desc-{analysis}_summary.tsv")
    lookup = read_table(results / f"task-images_desc-{analysis}_dseg.tsv")
    assert list(summary.columns[:2]) == ["index", "name"]
    assert list(lookup.columns) == ["index", "name", "color"]
    assert sorted(summary["index"]) == list(lookup["index"]) == list(range(1, len(lookup) + 1))
    if analysis in ("sources", "blobs"):
        assert {"x", "y", "z"} <= set(summary.columns)
    if analysis in ("systems", "profiles", "ica", "sources"):
        profiles = read_table(results / f"group/task-images_desc-{analysis}_profiles.tsv")
        assert profiles.shape == (len(lookup), 2 + TINY["conditions"])
    (labels,) = results.glob(f"sub-01/func/sub-01_task-images_space-*_desc-{analysis}_dseg.nii.gz")
    assert 0 < np.asarray(nib.load(labels).dataobj).max() <= len(lookup)
    assert labels.with_name(labels.name.replace("dseg", "probseg")).exists()
    model = boldscout.load(results / f"group/task-images_desc-{analysis}_model.npz")
    assert model.plot().axes


def test_the_output_is_a_valid_dataset_that_explains_itself(results, assert_valid_bids):
    assert_valid_bids(results)
    for name in ("README", ".bidsignore", "sub-01.html", "logs/CITATION.md"):
        assert (results / name).stat().st_size
    assert list(results.glob("sub-01/func/sub-01_task-images_space-*_desc-responsive_mask.nii.gz"))
    assert list(
        results.glob("sub-01/func/sub-01_task-images_*_contrast-*_stat-effect_statmap.nii.gz")
    )
    for table in results.rglob("*.tsv"):
        explained = json.loads(table.with_suffix(".json").read_text())
        assert set(read_table(table).columns) <= set(explained), table


def test_provenance(results):
    config = tomllib.loads((results / "logs" / "config.toml").read_text())
    assert (config["format_version"], config["settings"]["random_seed"]) == (1, 0)
    assert config["run"]["dataset_doi"].endswith("10.0/test")
    assert config["versions"]["numpy"] == np.__version__
    assert any(name.endswith("bold.nii.gz") for name in config["sources"])
    citation = (results / "logs" / "CITATION.md").read_text()
    assert all(author in citation for author in ("Lashkari", "Golland", "Gershman", "Kim"))


@pytest.mark.long
def test_a_rerun_after_a_move_on_two_threads_gives_the_same_bytes(study, results, tmp_path):
    moved = study.rename(tmp_path / "moved ä")
    try:
        output = run_process(
            *(moved, tmp_path / "again", "--config-file", results / "logs" / "config.toml"),
            *("--nprocs", 2, "--omp-nthreads", 2, "-w", tmp_path / "work"),
            env={name: value for name, value in os.environ.items() if "THREADS" not in name},
        )
    finally:
        moved.rename(study)
    assert "differ from the recorded run" not in output
    assert checksums(tmp_path / "again") == checksums(results)


@pytest.mark.long
def test_reports_need_only_the_output_folder(results, run_app, tmp_path):
    copy = shutil.copytree(results, tmp_path / "copy")
    (copy / "group.html").unlink()
    run_app(tmp_path / "gone", copy, "group", "--reports-only", "--participant-label", "01")
    assert (copy / "group.html").read_bytes() == (results / "group.html").read_bytes()


def test_the_report_in_a_browser_without_webgl(results):
    with open_page(results / "group.html", webgl=False) as page:
        assert HOSTILE in page.inner_text("h1")
        assert page.locator("header .overview img").is_visible()
        for analysis in ANALYSES:
            findings = page.locator(f"#images-{analysis} .findings").first
            assert findings.locator(".static img").is_visible()
            assert not findings.locator(".viewer").is_visible()
            assert "Region" in findings.locator(".card").first.inner_text()
        assert "Yeo" in page.locator("#images-networks .card").first.inner_text()
        assert page.locator("#images-comparison table").count()
        links = page.locator("a").evaluate_all("links => links.map(a => a.getAttribute('href'))")
        assert all((results / link).is_file() for link in links if link[0] != "#")
    with open_page(results / "sub-01.html") as page:
        assert page.locator("figure img").count() >= 3


def test_the_viewer_follows_the_cards_the_maps_and_the_views(results):
    with open_page(results / "group.html") as page:
        findings, pictures = page.locator("#images-systems .findings"), []

        def shown(status):
            findings.locator(".status", has_text=status).wait_for(timeout=90_000)
            pictures.append(findings.locator(".slices canvas").screenshot())

        findings.locator(".viewer").scroll_into_view_if_needed()
        shown(": all. At (")
        card = findings.locator(".card button").first
        card.click()
        shown(f": {card.inner_text()}. At (")
        findings.locator(".map").select_option("sub-02")
        shown("sub-02")
        findings.locator(".view").select_option("medial")
        shown(re.compile(r"^(?!.*At \()"))
        assert len(set(pictures)) == 4


def test_a_colour_is_the_same_in_the_table_and_on_the_card(results):
    lookup = read_table(results / "task-images_desc-systems_dseg.tsv")
    text = (results / "group.html").read_text().split('id="images-profiles"')[0]
    cards = dict(re.findall(r'data-index="(\d+)" style="border-top-color: (#\w+)', text))
    assert cards == dict(zip(map(str, lookup["index"]), lookup["color"], strict=True))


def label_faults(figure):
    """Texts that leave the figure or run into each other, among those that are really drawn."""
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer).padded(-1)

    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw_without_rendering()
    page = figure.bbox.padded(1)
    faults = [text for text, box in boxes.items() if page.count_contains(box.corners()) < 4]
    pairs = itertools.combinations(boxes, 2)
    return faults + [pair for pair in pairs if boxes[pair[0]].overlaps(boxes[pair[1]])]


def test_no_label_in_any_figure_overlaps_or_is_clipped(results, tmp_path, monkeypatch):
    faults = {}

    def inspect(page, figure, stem):
        faults[stem] = label_faults(figure)
        return {"file": "", "source": "", "width": 1, "height": 1}

    monkeypatch.setattr(html.Page, "_image", inspect)
    shown = shown_on_page(results, None)
    pages.write_group_page(tmp_path, results, shown, [], section_builders(shown, None))
    shown = shown_on_page(results, "01")
    pages.write_participant_page(tmp_path, results, "01", shown, [], section_builders(shown, "01"))
    assert len(faults) > 20
    assert {stem: found for stem, found in faults.items() if found} == {}
