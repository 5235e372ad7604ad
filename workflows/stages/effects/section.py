"""A participant's responsive mask, response shape and design."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.derivatives import effects
from boldscout.derivatives.archive import read_archive
from boldscout.derivatives.names import find_image, sidecar_of, subject_file
from boldscout.derivatives.tables import read_json
from boldscout.geometry import Geometry
from boldscout.glm.hrf import Hrf
from boldscout.inputs.study import Participant
from boldscout.plotting.effects import plot_designs, plot_hrf, plot_shares, plot_slices
from boldscout.reports.blocks import Block, Figure, Paragraph, Section

_MOST_RUNS = 6


def build_participant(root: Path, participant: Participant) -> Section:
    files = effects.effect_files(root, participant)
    analysed = effects.read_geometry(files, whole_brain=True)
    title = "Responses to the task"
    responsive = analysed.read(files.responsive_mask) != 0
    if files.hrf is None:
        text = (
            f"The effect maps cover {analysed.n_voxels:,} voxels, of which {responsive.sum():,} go "
            f"to the group level. {read_json(sidecar_of(files.responsive_mask))['Description']}"
        )
        return Section(title, [Paragraph(text)])

    threshold = read_json(sidecar_of(files.responsive_mask))["PValueThreshold"]
    hrf = effects.read_hrf(files)
    learned = not np.array_equal(hrf.weights, hrf.basis.prior_mean)
    summary = [
        f"{responsive.sum():,} of {analysed.n_voxels:,} voxels respond to the task "
        f"(omnibus F test, p ≤ {threshold:g}).",
        f"The response peaks {hrf.peak_time:.1f} s after the logged onsets."
        if learned
        else "The canonical response shape was used.",
    ]
    f_map = find_image(subject_file(root, participant, effects.F_MAP))
    assert f_map is not None
    designs = read_archive(subject_file(root, participant, effects.DESIGN))
    blocks = [
        _mask_block(analysed, responsive, analysed.read(f_map), participant.reference),
        _hrf_block(hrf, learned),
        _design_block(designs),
    ]
    return Section(title, blocks, summary)


def _mask_block(
    analysed: Geometry, responsive: Booleans, f: Floats, reference: Path | None
) -> Block:
    if analysed.is_surface:
        how = "The share of each structure's analysed grayordinates that pass the F test."
        return Figure("mask", "Responsive grayordinates", plot_shares(analysed, responsive), how)
    how = (
        "Coloured voxels pass the F test and go to the group level; the colour gives F. They "
        "should lie in grey matter. A rim around the brain points to motion that follows the "
        "task. The participant's left is on the left."
    )
    return Figure("mask", "Responsive voxels", plot_slices(analysed, responsive, f, reference), how)


def _hrf_block(hrf: Hrf, learned: bool) -> Block:
    how = (
        "The response to a brief event, as used for the effects and the mask. A peak far from "
        "4 to 6 s suggests that the onsets are shifted against the images."
        if learned
        else "The canonical shape was asked for, or too few voxels respond clearly to learn one."
    )
    return Figure("hrf", "Response shape", plot_hrf(hrf, learned), how)


def _design_block(designs: Sequence[Mapping[str, Any]]) -> Block:
    which = f"the first {_MOST_RUNS} of {len(designs)} runs" if designs[_MOST_RUNS:] else "each run"
    most = max(design["n_nuisance"] for design in designs)
    how = (
        f"The predicted response to each condition in {which}. A grey row is a condition that "
        f"the run does not show. A run also has up to {most} regressors for baseline, drift and "
        "confounds."
    )
    return Figure("design", "Design", plot_designs(designs, _MOST_RUNS), how)
