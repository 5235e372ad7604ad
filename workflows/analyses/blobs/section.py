"""The report on activation blobs."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.names import group_file, sidecar_of
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import read_json, read_table
from boldscout.evaluation import blob_tables
from boldscout.evaluation.blob_images import PARTICIPANT
from boldscout.inputs.study import Task
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.phrases import counted, listed
from boldscout.plotting import blobs as figures
from boldscout.plotting.blobs import Backdrop
from boldscout.reports.blocks import (
    Block,
    Card,
    Figure,
    Findings,
    Heading,
    Paragraph,
    Section,
    Table,
)
from boldscout.workflows.analyses.blobs import outputs
from boldscout.workflows.stages.label_maps import label_maps

_MOST_CARDS = 12
_MOST_FITS = 4
_MOST_MAPS = 20
_MOST_NAMED = 3
_TEXT = ("name", "contrast", "group", "first", "second")
_SCATTER = (
    "An outline is a blob at half its height, dashed if it is negative. The disc reaches two "
    "deviations of its position. Each mark is its centre in one map, drawn towards the middle "
    "where the map says little; up to six groups have a shape each. Left is on the left."
)


def build(root: Path, task: Task) -> Section:
    def table(ending: str) -> pd.DataFrame | None:
        path = group_file(root, task.name, ending)
        return read_table(path, _TEXT) if path.exists() else None

    path = group_file(root, task.name, outputs.SUMMARY)
    blobs, fits = read_table(path, _TEXT), read_json(sidecar_of(path))["Fits"]
    maps = read_table(group_file(root, task.name, outputs.MAPS), _TEXT)
    blobs = blob_tables.with_counts(blobs, maps)
    blocks: list[Block] = []
    if len(blobs):
        blocks.append(_findings(root, task, fits, blobs, maps))
    for number, fit in enumerate(fits[:_MOST_FITS], start=1):
        own = blobs[blobs["index"].isin(fit["Indices"])].head(figures.MOST_DRAWN)
        blocks += [Heading(_title(fit)), Paragraph(_describe(fit))]
        blocks += _figures(number, fit, own, maps, _backdrop(task, fit))
        blocks += _sampling(number, load(path.with_name(fit["Model"])).traces_)
    if len(fits) > _MOST_FITS:
        blocks.append(Paragraph(f"The tables in group/ have {len(fits) - _MOST_FITS} more fits."))
    summary = list(_sentences(blobs, list(dict.fromkeys(fit["Contrast"] for fit in fits))))
    if (differences := table(outputs.DIFFERENCES)) is not None and len(differences):
        blocks.append(_differences(differences))
    if (scores := table(outputs.COMPARISON)) is not None:
        blocks.append(_comparison(scores))
    return Section("Blobs", blocks, summary)


def _title(fit: dict[str, Any]) -> str:
    whose = f" in sub-{fit['Participant']}" if fit["Participant"] else ""
    return f"Blobs of “{fit['Contrast']}”{whose}"


def _level_names(fit: dict[str, Any]) -> dict[str, str]:
    maps = "participants" if fit["MapLevel"] == "subject" else f"{fit['MapLevel']}s"
    known = {PARTICIPANT: "participants", "session": "sessions"}
    groups = known.get(fit["GroupedBy"], f"groups ({fit['GroupedBy']})")
    if maps == groups:
        maps = "participants"
    return {"between": f"between {groups}", "within": f"between {maps}"}


def _describe(fit: dict[str, Any]) -> str:
    levels = _level_names(fit)
    if len(fit["Maps"]) == 1:
        return "One map was fitted, so nothing is known of how its blobs vary."
    varying = (
        f"{levels['between']} and {levels['within']}" if fit["GroupedBy"] else levels["within"]
    )
    alone = " Coordinates are in this participant's own space." if fit["Participant"] else ""
    varies = f" Height and position vary {varying}." if fit.get("RandomEffects", True) else ""
    return f"{len(fit['Maps'])} maps were fitted.{varies}{alone}"


def _sentences(blobs: pd.DataFrame, contrasts: list[str]) -> Iterator[str]:
    """The headline counts and names only the blobs that the chains agree on."""
    for contrast in contrasts:
        own = blobs[blobs["contrast"] == contrast]
        if own.empty:
            yield f"No blob stands out from the noise in “{contrast}”."
        elif own["converged"].any():
            yield f"“{contrast}” has {_agreed(own[own['converged']])}."
    if len(disputed := blobs[~blobs["converged"]]):
        spread = disputed.reindex(columns=["chain_spread"]).max().item()
        apart = f" Between chains, their centres differ by up to {spread:.1f} mm." * (spread > 0)
        yield (
            f"Not counted: {counted(len(disputed), 'disputed blob')}, on which the chains do not "
            f"agree (R-hat above {R_HAT_LIMIT}).{apart} A higher --n-iter may settle this."
        )


def _agreed(blobs: pd.DataFrame) -> str:
    text = counted(len(blobs), "blob")
    if negative := (blobs["height"] < 0).sum():
        text += f", {negative} negative"
    if blobs["n_maps"].max() > 1:
        text += f", {(blobs['n_having'] > 1).sum()} in more than one map"
    return f"{text}: {listed(map(_place, blobs.to_dict('records')), _MOST_NAMED)}"


def _place(blob: Mapping[Any, Any]) -> str:
    region = blob.get("region")
    place = region if isinstance(region, str) else f"at {_centre(blob)}"
    return f"no. {blob['index']} ({place}{', negative' * (blob['height'] < 0)})"


def _centre(blob: Mapping[Any, Any] | pd.Series) -> str:
    return ", ".join(str(round(blob[axis])) for axis in "xyz") + " mm"


def _sampling(number: int, traces: Mapping[str, Floats]) -> Iterator[Figure]:
    how_to_read = (
        "The share of each chain's draws that have so many blobs. It counts improbable blobs too, "
        "which are not reported."
    )
    counts = figures.count_figure(traces["n_blobs"])
    yield Figure(f"count{number}", "How many blobs there are", counts, how_to_read)
    how_to_read = "Each line is a chain after its burn-in; they should wander over the same range."
    yield Figure(f"traces{number}", "Convergence", figures.traces_figure(traces), how_to_read)


def _backdrop(task: Task, fit: dict[str, Any]) -> Backdrop:
    person = next(one for one in task.participants if fit["Participant"] in (one.subject, None))
    assert person.reference is not None
    return Backdrop.load(person.reference)


def _findings(
    root: Path, task: Task, fits: list[dict[str, Any]], blobs: pd.DataFrame, maps: pd.DataFrame
) -> Findings:
    cards = []
    for fit in [fit for fit in fits if fit["Indices"]][:_MOST_CARDS]:
        backdrop = _backdrop(task, fit)
        own = blobs[blobs["index"].isin(fit["Indices"])].head(max(1, _MOST_CARDS // len(fits)))
        for _, blob in own.iterrows():
            figure = figures.card_figure(blob, maps, backdrop)
            name = blob["name"] + ("" if blob["converged"] else " (disputed)")
            cards.append(Card(blob["index"], name, _facts(blob, len(fits) > 1), figure))
    labels = label_maps(root, task, outputs.LABELS, task.participants[0].space)
    how_to_read = (
        f"The {len(cards)} most frequent of {len(blobs)} blobs, with 95% "
        f"intervals; the summary table in group/ has them all. {_SCATTER}"
    )
    return Findings(cards, labels, how_to_read)


def _facts(blob: pd.Series, several_fits: bool) -> dict[str, str]:
    def interval(name: str, form: str, unit: float = 1) -> str:
        middle, low, high = (blob[name + end] / unit for end in ("", "_low", "_high"))
        return f"{middle:{form}} ({low:{form}} to {high:{form}})"

    facts = {"contrast": blob["contrast"]} if several_fits else {}
    if "participant_id" in blob:
        facts["participant"] = blob["participant_id"]
    return facts | {
        "centre": _centre(blob),
        "height": interval("height", ".3g"),
        "extent": interval("extent", ".1f", 1000) + " ml",
        "found in": f"{blob['n_having']} of {blob['n_maps']} maps",
        "probability": f"{blob['existence']:.2f}",
        "R-hat": f"{blob['r_hat']:.2f}" if pd.notna(blob["r_hat"]) else "too few sweeps",
    }


def _figures(
    number: int, fit: dict[str, Any], blobs: pd.DataFrame, maps: pd.DataFrame, backdrop: Backdrop
) -> Iterator[Figure]:
    if blobs.empty:
        return
    recurring = blobs[blobs["n_having"] > 1]
    shown = recurring if len(recurring) else blobs
    which = f"The {len(shown)} most frequent blobs{' that recur' * bool(len(recurring))}"
    overview = figures.overview_figure(shown, maps, backdrop)
    how_to_read = f"{which}, seen through the brain. {_SCATTER}"
    yield Figure(f"scatter{number}", "Where blobs sit, and how they move", overview, how_to_read)
    if len(fit["Maps"]) > 1:
        names = fit["Maps"][:_MOST_MAPS]
        how_to_read = (
            f"The blobs that each of {len(names)} of the {len(fit['Maps'])} maps probably has, at "
            "half their height there. A higher blob has a thicker line; a negative one is dashed."
        )
        each = figures.maps_figure(blobs, maps, names, backdrop)
        yield Figure(f"maps{number}", "The blobs of each map", each, how_to_read)
    if recurring["height_variance_within"].notna().any():
        how_to_read = (
            "Estimates with 95% intervals. Deviations are the roots of the variance components; "
            "that of position is along one axis. With few groups or faint blobs, they lean on the "
            "prior."
        )
        variances = figures.variance_figure(recurring, _level_names(fit))
        yield Figure(f"variance{number}", "What varies, and at which level", variances, how_to_read)


def _differences(differences: pd.DataFrame) -> Table:
    shown = blob_tables.most_certain(differences, _MOST_CARDS)
    names = {"difference_low": "from", "difference_high": "to", "probability": "P(first > second)"}
    columns = ["index", "first", "second", "quantity", "difference", *names]
    how_to_read = (
        f"The {len(shown)} most certain of {len(differences)} differences, with 95% intervals. "
        "Heights and positions are drawn towards each other by the hierarchy, but nothing else "
        "corrects for the number of comparisons."
    )
    return Table("Differences between groups", shown[columns].rename(columns=names), how_to_read)


def _comparison(scores: pd.DataFrame) -> Table:
    how_to_read = (
        "The log predictive probability of a held-out map, less that of noise alone; higher is "
        "better. A positive difference means that letting blobs vary helps to predict."
    )
    return Table("Held-out maps", blob_tables.mean_scores(scores), how_to_read)
