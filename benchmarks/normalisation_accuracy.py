"""Real heads in the template, against ANTs, and real field maps."""

import os
import subprocess
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import ndimage
from sklearn.cluster import KMeans

from benchmarks.harness import MissingRequirementError, real_data, table, timed
from benchmarks.preprocess_study import first_participant
from boldscout.arrays import Array
from boldscout.preprocess.acquisition import read_volume
from boldscout.preprocess.alignment import RunReference, register_to_t1w
from boldscout.preprocess.anatomy import coarsened
from boldscout.preprocess.coregistration import without_shading
from boldscout.preprocess.correction import estimate_run
from boldscout.preprocess.fieldmaps import distortion_of, encoding_axis, estimate_field
from boldscout.preprocess.fit_checks import FitCheck
from boldscout.preprocess.masks import brain_mask, dice
from boldscout.preprocess.normalisation import Normalisation, place, with_warp
from boldscout.preprocess.registration import correlation
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Volume, transform
from tests.preprocess import spoiling

_PAGE = """# Real heads and field maps

The heads are from the IXI dataset (CC BY-SA 3.0), studyforrest (Hanke et al.), Cheng, Innis and
Levitas's field-map study, and MRIcron's `ch2`. The brain extraction and the check's limits were set
on these five. No head of an old person was at hand, so ageing is simulated.

## The affine fit and its check

Each head is placed as it is, and again after it was spoiled in all these ways at once: ventricles
8 mm wider on every side, the brain shrunk by 6%, a brighter scalp, threefold shading, and a header
turned by 30° and shifted by 10 cm. The error is the mean distance between the two fits. The last
column counts the bad fits that the check refuses, among these: {bad}.

{placed}

## Overlap between people

Each head's brain is cut into three classes by k-means on its intensities, before any warp. The
table gives the mean Dice coefficient over all pairs of people, in the template. ANTs gets our
bias-corrected, extracted brain, and its time leaves that work out; ours includes it. All run on one
thread, from images of 2 mm. Tissue overlap rewards any warp that matches intensities, so it says
less than anatomical labels would.

{overlap}

## Field maps

One real run with a phase-difference map, and the same run with a pair of opposed spin-echo images.
Within the brain, the two give shifts that correlate by **{r:.2f}** and differ by {rms:.2f} mm (root
mean square), where the shifts themselves are {size:.2f} mm. Each version of the run is
registered to the T1w image as the command line does it. The match is the absolute correlation of
the two within the T1w image's brain, after each is divided by its local mean. The run and the T1w
image are of one session, so a fit should stay near where their headers put them.

{fields}
"""


def run() -> str:
    if not (peer := os.environ.get("BOLDSCOUT_ANTS_PYTHON")):
        raise MissingRequirementError("set BOLDSCOUT_ANTS_PYTHON to a Python that has antspyx")
    rows, methods = [], {}
    for index, (name, path) in enumerate(spoiling.real_heads(real_data("heads").parent).items()):
        head = coarsened(read_volume(path))
        seconds, fit = timed(lambda head=head: place([head], ["head"]))
        spoiled, moved = spoiling.with_everything(head, fit.mni_to_t1w, index % 3)
        again = place([spoiled], [name])
        bad = [FitCheck.of(fit.t1w, fit.mni_to_t1w @ one) for one in spoiling.BAD_FITS.values()]
        checks = [
            f"{c.template_match:.2f}, {c.edge_error:+.1f} mm" for c in (fit.check, again.check)
        ]
        error = spoiling.distance(again.mni_to_t1w, moved @ fit.mni_to_t1w)
        refused = f"{sum(bool(check.fault) for check in bad)} of {len(bad)}"
        rows.append([name, *checks, f"{error:.1f} mm", refused])
        for method, outcome in _in_template(fit, seconds, peer).items():
            methods.setdefault(method, []).append(outcome)
    header = ["Head", "Match, edge error", "The same, spoiled", "Error", "Bad fits refused"]
    return _PAGE.format(
        bad="; ".join(spoiling.BAD_FITS),
        placed=table(header, rows),
        overlap=table(
            ["Method", "Fluid", "Grey matter", "White matter", "Seconds a head"],
            [[method, *_scores(outcomes)] for method, outcomes in methods.items()],
        ),
        **_field_maps(),
    )


def _in_template(fit: Normalisation, seconds: float, peer: str) -> dict[str, tuple[float, Array]]:
    values = fit.t1w.data[fit.brain][::20, None]
    means = np.sort(KMeans(3, n_init=3, random_state=0).fit(values).cluster_centers_.ravel())
    classes = 1 + np.digitize(fit.t1w.data, (means[1:] + means[:-1]) / 2)
    labels = Volume((classes * fit.brain).astype(np.float32), fit.t1w.affine).image()
    more, warped = timed(lambda: with_warp(fit, "head"))
    found = {
        "boldscout, affine": (seconds, fit.apply(labels, 0).get_fdata()),
        "boldscout": (seconds + more, warped.apply(labels, 0).get_fdata()),
    }
    with tempfile.TemporaryDirectory() as folder:
        moving = Volume(fit.t1w.data * fit.brain, fit.t1w.affine).image()
        for name, image in {
            "fixed": template().image(),
            "moving": moving,
            "labels": labels,
        }.items():
            image.to_filename(f"{folder}/{name}.nii")
        for method, steps in {"ANTs SyN": "0", "ANTs SyN, with 5 steps at 2 mm": "5"}.items():
            command = [peer, Path(__file__).with_name("ants_peer.py"), folder, steps]
            environment = os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
            taken = float(subprocess.check_output(command, env=environment))
            found[method] = taken, read_volume(Path(folder, "moved.nii")).data
    return found


def _scores(outcomes: list[tuple[float, Array]]) -> list[str]:
    seconds, labels = zip(*outcomes, strict=True)
    pairs = list(combinations((one[template("brain").data > 0.5] for one in labels), 2))
    overlaps = [np.mean([dice(a == kind, b == kind) for a, b in pairs]) for kind in (1, 2, 3)]
    return [*(f"{overlap:.3f}" for overlap in overlaps), f"{np.mean(seconds):.1f}"]


def _field_maps() -> dict[str, object]:
    people = {
        kind: first_participant(real_data(f"fieldmap-{kind}"), needs_events=False, keep_rest=True)
        for kind in ("phasediff", "epi")
    }
    run = people["epi"].runs[0]
    estimate, t1w = (
        estimate_run(run, None, True),
        place([read_volume(people["epi"].anatomy[0])], [""]),
    )
    reference = estimate.reference
    brain = brain_mask(reference.data, estimate.valid)
    millimetres = reference.grid.voxel_size[encoding_axis(run.phase_encoding)[0]]
    images, shifts = {"none": reference}, []
    for kind, person in people.items():
        field = estimate_field(person.runs[0], reference)
        distortion = distortion_of(person.runs[0], reference, field, True)
        images[kind] = distortion.undo(reference)
        shifts.append(millimetres * distortion.shift[brain])
    points, rows = reference.grid.positions()[brain], []
    for kind, image in images.items():
        seen = RunReference(kind, None, image, estimate.valid, True, estimate.placeholders)
        matrix = register_to_t1w(seen, t1w)
        anatomy = t1w.t1w.blurred(image.grid.voxel_size.min()).on(image.grid, matrix)
        inside = Volume(1.0 * t1w.brain, t1w.t1w.affine).on(image.grid, matrix).data > 0.5
        core = ndimage.binary_erosion(inside & estimate.valid)
        match = abs(
            correlation(*(without_shading(one, core).data[core] for one in (image, anatomy)))
        )
        moved = np.linalg.norm(transform(matrix, points) - points, axis=1).mean()
        rows.append([kind, f"{match:.3f}", f"{moved:.1f}"])
    return {
        "r": np.corrcoef(shifts)[0, 1],
        "rms": np.sqrt(np.mean(np.subtract(*shifts) ** 2)),
        "size": np.sqrt(np.mean(np.square(shifts))),
        "fields": table(["Field map", "Match", "From the headers (mm)"], rows),
    }
