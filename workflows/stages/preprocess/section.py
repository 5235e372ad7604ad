"""A participant's preprocessing: what was done, the registration, the brain mask and motion."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib.figure
import nibabel as nib
import numpy as np
import pandas as pd

from boldscout.arrays import Array
from boldscout.derivatives.names import subject_file
from boldscout.derivatives.preprocessed import ANATOMY, MOTION, Record
from boldscout.derivatives.tables import read_table
from boldscout.geometry import Geometry
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.inputs.study import Participant
from boldscout.plotting.style import GREY, INK, new_figure
from boldscout.preprocess.confounds import OUTLIER_DISPLACEMENT
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Volume
from boldscout.reports.blocks import Block, Figure, Paragraph, Section, Table

_OUTLINE, _INNER_OUTLINE = "#e66100", "#56b4e9"
_AXIS_COLORS = ("#0072b2", "#e69f00", "#009e73")
#: The axis that each panel cuts, and where, as a fraction of the brain's extent.
_CUTS = ((0, 0.44), (1, 0.5), (2, 0.3), (2, 0.5), (2, 0.75))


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
        blocks.append(_runs_table(record, motion))
    if participant.reference is not None:
        reference = _load(participant.reference)
        if record.checks:
            anatomy = _load(subject_file(root, participant, ANATOMY))
            blocks += _registration(anatomy, reference, record.checks)
        outline = [(_load(participant.mask).data, _OUTLINE)]
        caption = "The outline holds the brain voxels that are valid in every run or map."
        blocks.append(Figure("mask", "Brain mask", _slices(reference, outline), caption))
    if motion is not None:
        blocks.append(_motion_figure(motion))
        displacement = motion["framewise_displacement"]
        summary.append(
            f"The head moved by {displacement.mean():.2f} mm between volumes on average, and by "
            f"over {OUTLIER_DISPLACEMENT} mm in {(displacement > OUTLIER_DISPLACEMENT).mean():.0%}."
        )
    return Section("Preprocessing", blocks or [Paragraph(summary[0])], summary)


def _load(path: Path) -> Volume:
    """With its axes towards the right, the front and the top."""
    image = nib.as_closest_canonical(nib.load(path))
    return Volume(np.asarray(image.dataobj, dtype=np.float32), image.affine)


def _runs_table(record: Record, motion: pd.DataFrame | None) -> Table:
    table = pd.DataFrame(
        {
            "Run": [run.name for run in record.runs],
            "Corrected here": [", ".join(run.corrections) or "nothing" for run in record.runs],
            "Start time (s)": [run.start_time for run in record.runs],
        }
    )
    if any(run.confounds for run in record.runs):
        table["Dummy scans"] = [run.dummy_scans for run in record.runs]
    if motion is not None:
        displacement = motion.groupby("run")["framewise_displacement"]
        table["Mean FD (mm)"] = table["Run"].map(displacement.mean())
        table["Largest FD (mm)"] = table["Run"].map(displacement.max())
    caption = (
        "The start time is when the first volume counts as sampled, and the design uses it. "
        "FD is framewise displacement: how far the head moved from one volume to the next."
    )
    return Table("Runs", table, caption)


def _registration(anatomy: Volume, reference: Volume, checks: dict[str, float]) -> Iterator[Figure]:
    outlines = [
        (template(kind).on(anatomy.grid).data, color)
        for kind, color in (("brain", _OUTLINE), ("white", _INNER_OUTLINE))
    ]
    yield Figure(
        "normalisation",
        "T1w image in MNI space",
        _slices(anatomy, outlines),
        "The template's brain (orange) should follow the brain's surface, not the scalp. The "
        "transform is affine, so the white matter (blue) matches only roughly. Correlation with "
        f"the template: {checks['template_match']:.2f}.",
    )
    yield Figure(
        "coregistration",
        "Runs in MNI space",
        _slices(reference.on(anatomy.grid), outlines),
        "The mean of the runs, under the same outlines. In the worst session, the brain overlaps "
        f"the template's by a Dice coefficient of {checks['overlap']:.2f}, and the field of view "
        f"covers {checks['coverage']:.0%} of it.",
    )


def _slices(image: Volume, outlines: Sequence[tuple[Array, str]]) -> matplotlib.figure.Figure:
    inside = outlines[0][0] > 0.5
    thinnest = int(np.argmin(inside.shape))
    cuts = _CUTS if inside.shape[thinnest] > 2 else ((thinnest, 0.5),)
    figure, panels = new_figure(2 * max(len(cuts), 2), 2.3, 1, len(cuts), squeeze=False)
    low, high = min(0, image.data[inside].min()), np.percentile(image.data[inside], 99.5)
    for panel, (axis, fraction) in zip(panels[0], cuts, strict=True):
        along = np.nonzero(inside)[axis]
        index = round(along.min() + fraction * np.ptp(along))
        width, height = np.delete(image.grid.voxel_size, axis)
        options = {"origin": "lower", "aspect": height / width, "cmap": "gray"}
        panel.imshow(image.data.take(index, axis).T, vmin=low, vmax=high, **options)
        for outline, color in outlines:
            # A border of zeros closes the outline where it touches the image's edge.
            plane = np.pad(outline.take(index, axis).T, 1)
            if plane.max() > 0.5:
                columns, rows = (np.arange(length) - 1 for length in plane.shape[::-1])
                panel.contour(columns, rows, plane, [0.5], colors=color, linewidths=0.7)
        panel.text(0.02, 0.02, "L" if axis else "P", color=GREY, transform=panel.transAxes)
        panel.set_axis_off()
    return figure


def _motion_figure(motion: pd.DataFrame) -> Figure:
    figure, (shifts, turns, jumps) = new_figure(10, 4, 3, 1, sharex=True)
    for at, color in enumerate(_AXIS_COLORS):
        shifts.plot(motion[MOTION_COLUMNS[at]], color=color, linewidth=0.8, label="xyz"[at])
        turns.plot(np.degrees(motion[MOTION_COLUMNS[at + 3]]), color=color, linewidth=0.8)
    jumps.plot(motion["framewise_displacement"], color=INK, linewidth=0.8)
    jumps.axhline(OUTLIER_DISPLACEMENT, color=_OUTLINE, linewidth=0.8, linestyle="--")
    labels = ("Shift (mm)", "Turn (°)", "FD (mm)")
    for panel, label in zip((shifts, turns, jumps), labels, strict=True):
        panel.set_ylabel(label)
        for start in motion.drop_duplicates("run").index[1:]:
            panel.axvline(start - 0.5, color=GREY, linewidth=0.5)
    jumps.set(xlabel="Volume, counted through all runs", xlim=(0, len(motion) - 1))
    shifts.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    caption = (
        "Each run's motion from its own reference; grey lines part the runs. Volumes above the "
        "dashed line are left out with --confounds scrub."
    )
    return Figure("motion", "Head motion", figure, caption)
