"""A participant's preprocessing: what was done, the registration, the brain mask and motion."""

from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from boldscout.derivatives.names import subject_file
from boldscout.derivatives.preprocess_record import Record
from boldscout.derivatives.preprocessed import ANATOMY, MOTION
from boldscout.derivatives.tables import read_table
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.plotting.preprocess import plot_motion, plot_outlines
from boldscout.preprocess.anatomy import VOXEL_SIZE
from boldscout.preprocess.confounds import OUTLIER_DISPLACEMENT, summarise_displacement
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.volume import Volume
from boldscout.reports.blocks import Block, Figure, Paragraph, Section, Table

_HOW_WELL = {
    "nonlinear": "After the warp, its white matter (blue) should match too.",
    "affine": "The transform is affine, so its white matter (blue) matches only roughly.",
    "bold": "There was no T1w image, so the runs were fitted to it directly, and only roughly.",
}


def build_participant(root: Path, participant: Participant) -> Section:
    assert participant.mask is not None
    record, brain = Record.read(root, participant), Geometry.load(participant.mask)
    path = subject_file(root, participant, MOTION)
    motion = read_table(path, text=["run"]) if path.exists() else None
    unit = "grayordinates" if brain.is_surface else "voxels"
    summary = [
        f"The brain mask holds {brain.n_voxels:,} {unit}, in {record.space or 'native'} space."
    ]
    blocks: list[Block] = []
    if record.native_because:
        blocks.append(Paragraph(f"The runs stay in native space, because {record.native_because}."))
    if record.runs:
        blocks.append(_runs_table(record))
    if participant.reference is not None:
        reference = _load(participant.reference)
        if record.checks:
            blocks += _registration(root, participant, reference, record)
        outline = [_load(participant.mask).data]
        caption = "The outline holds the brain voxels that are valid in every run or map."
        blocks.append(Figure("mask", "Brain mask", plot_outlines(reference, outline), caption))
    if motion is not None:
        blocks.append(_motion_figure(motion))
        mean, _, share = summarise_displacement(motion)
        summary.append(
            f"The head moved by {mean:.2f} mm between volumes on average, and by "
            f"over {OUTLIER_DISPLACEMENT} mm in {share:.0%}."
        )
    return Section("Preprocessing", blocks or [Paragraph(summary[0])], summary)


def _load(path: Path) -> Volume:
    """With its axes towards the right, the front and the top."""
    image = nib.as_closest_canonical(nib.load(path))
    return Volume(np.asarray(image.dataobj, dtype=np.float32), image.affine)


def _runs_table(record: Record) -> Table:
    table = pd.DataFrame(
        {
            "Run": [run.name for run in record.runs],
            "Corrected here": [", ".join(run.corrections) or "nothing" for run in record.runs],
            "Start time (s)": [run.start_time for run in record.runs],
        }
    )
    caption = "The start time is when the first volume counts as sampled, and the design uses it."
    return Table("Corrections", table, caption)


def _registration(
    root: Path, participant: Participant, reference: Volume, record: Record
) -> Iterator[Figure]:
    grid, checks = template_grid(VOXEL_SIZE), record.checks
    outlines = [template("brain").on(grid).data, template("white").on(grid).data]
    caption = (
        "The template's brain (orange) should follow the brain's surface, not the scalp. "
        + _HOW_WELL[record.normalisation]
    )
    if record.normalisation != "bold":
        anatomy = _load(subject_file(root, participant, ANATOMY))
        match = f" Correlation with the template, before any warp: {checks['template_match']:.2f}."
        figure = plot_outlines(anatomy, outlines)
        yield Figure("normalisation", "T1w image in MNI space", figure, caption + match)
        caption = "The mean of the runs, under the same outlines."
    yield Figure(
        "coregistration",
        "Runs in MNI space",
        plot_outlines(reference.on(grid), outlines),
        f"{caption} In the worst session, the brain overlaps "
        f"the template's by a Dice coefficient of {checks['overlap']:.2f}, and the field of view "
        f"covers {checks['coverage']:.0%} of it.",
    )


def _motion_figure(motion: pd.DataFrame) -> Figure:
    caption = (
        "Each run's motion from its own reference; grey lines part the runs. FD is framewise "
        "displacement: how far the head moved from one volume to the next. Volumes above the "
        "dashed line are left out with --confounds scrub."
    )
    return Figure("motion", "Head motion", plot_motion(motion), caption)
