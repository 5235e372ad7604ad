"""The report's answer on contrasts: tables of overlap, and maps side by side."""

from collections.abc import Iterator

import pandas as pd

from boldscout.derivatives.effects import effect_files, read_contrast, read_effects, read_geometry
from boldscout.derivatives.names import find_image, subject_file
from boldscout.evaluation.categories import preference_effect
from boldscout.evaluation.maps import CONTRAST_P, contrast_threshold, pooled_overlap
from boldscout.inputs.study import Participant, Task
from boldscout.phrases import listed
from boldscout.plotting.contrasts import MapPair, pairs_of_maps_figure
from boldscout.reports.blocks import Block, Figure, Table
from boldscout.workflows.stages.evidence.results import Results

_BEST_OVERLAPS = 5  # rows of a contrast's table
_MOST_PAIRS = 4  # rows of the figure


def contrast_blocks(results: Results, task: Task) -> Iterator[Block]:
    """Each requested contrast with its best system; failing any, each preference's contrast."""
    noun, matches = results.noun, list[tuple[int, str | None]]()
    if (overlap := results.table("overlap")) is not None:
        for contrast, rows in overlap.groupby("contrast", sort=False):
            pooled = pooled_overlap(rows).head(_BEST_OVERLAPS)
            matches.append((pooled["index"].iloc[0], contrast))
            yield _overlap_table(pooled, contrast, noun)
        shown = f"its t map where p < {CONTRAST_P:g} (one-sided, uncorrected)"
    else:
        first_of_each: dict[tuple[str, ...], int] = {}
        for index in results.ranked["index"]:
            if preferred := tuple(results.figures["Preferred"][index - 1]):
                first_of_each.setdefault(preferred, index)
        matches += [(index, None) for index in first_of_each.values()]
        shown = "the effect of what it prefers less that of the rest (--contrast gives t maps)"
    found = (_pair(results, task, index, contrast) for index, contrast in matches[:_MOST_PAIRS])
    if pairs := [pair for pair in found if pair]:
        how_to_read = (
            f"Left, the probability of a {noun}; right, in the same slices, the contrast: {shown}. "
            f"Each row shows the subject in whom the {noun} has its median size, and the slices "
            "that hold most of it. Both maps come from the same data. The subject's left is on "
            "the left."
        )
        title = f"Each {noun} beside its contrast"
        yield Figure("contrasts", title, pairs_of_maps_figure(pairs), how_to_read)


def _overlap_table(pooled: pd.DataFrame, contrast: str, noun: str) -> Table:
    titles = {"dice": "Dice", "precision": "share of it that is significant", "mean_t": "mean t"}
    return Table(
        f"Overlap with {contrast}",
        pooled[["index", "name", *titles]].round(2).rename(columns=titles),
        f"The {noun}s that overlap most with the {pooled['n_significant'].iloc[0]:,} voxels at "
        f"p < {CONTRAST_P:g} (one-sided, uncorrected), over all subjects. Both come from the "
        "same data, so this describes their agreement and is no test.",
    )


def _pair(results: Results, task: Task, index: int, contrast: str | None) -> MapPair | None:
    """None where there are no slices to show, or the subject lacks the contrast."""
    if (person := _typical_subject(results, task, index)) is None:
        return None
    files = effect_files(results.root, person)
    brain = read_geometry(files, whole_brain=True)
    probseg = find_image(subject_file(results.root, person, f"desc-{results.analysis}_probseg"))
    if brain.is_surface or probseg is None:
        return None
    if contrast is None:
        preferred = results.figures["Preferred"][index - 1]
        effects = read_effects(files, whole_brain=True).aligned(results.conditions).values
        values = preference_effect(effects, results.figures["Categories"], preferred)
        contrast, threshold = f"{listed(preferred)} − the rest", None
    else:
        found = next(iter(read_contrast(files, contrast)), None)
        if found is None or found.t is None or found.dof is None:
            return None
        values, threshold = found.t, contrast_threshold(found.dof)
    probability = brain.read(probseg).reshape(brain.n_voxels, -1)[:, index - 1]
    title = f"{index}  {results.summary['name'][index - 1]} (sub-{person.subject})"
    return MapPair(brain, person.reference, index, title, probability, contrast, values, threshold)


def _typical_subject(results: Results, task: Task, index: int) -> Participant | None:
    rows = results.participants
    having = rows[(rows["index"] == index) & (rows["n_voxels"] > 0)]
    ordered = having.sort_values("n_voxels", kind="stable")["participant_id"].tolist()
    people = {f"sub-{person.subject}": person for person in task.participants}
    return people[ordered[len(ordered) // 2]] if ordered else None
