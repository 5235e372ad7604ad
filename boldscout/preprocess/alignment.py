"""Bringing all of a person's runs into one space: MNI where that is possible, else their own."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import nibabel as nib
import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.errors import Problem, warn
from boldscout.preprocess.affine_fit import centred_starts, fit_affine
from boldscout.preprocess.coregistration import refine_within_brain
from boldscout.preprocess.fit_checks import is_plausible, template_match
from boldscout.preprocess.masks import brain_mask, dice, expected_brain, template_mask
from boldscout.preprocess.normalisation import Normalisation
from boldscout.preprocess.registration import centres_aligned, correlation, register
from boldscout.preprocess.resampling import coverage
from boldscout.preprocess.rigid_fit import fit_rigid
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.volume import Grid, Volume

LEAST_COVERAGE = 0.6  #: of the template's brain, by a session's field of view
LEAST_DICE = 0.75  #: between a session's brain and the template's, for the fit to be accepted
_VOUCHING_MATCH = 0.4  #: of a run's `template_match`, of either sign, in place of that overlap
_DOUBTFUL_DICE = 0.8  #: an accepted fit below this gets a warning
_LEAST_CORRELATION = 0.5  #: between two registered runs, for the fit to be accepted
_SAME_CONTRAST_CORRELATION = 0.97  #: above this, least squares can refine the fit
_CHECKING_VOXEL = 4.0  #: mm, of the grid on which overlap is measured


class NativeSpaceError(Exception):
    """Why a person's runs cannot be taken to MNI space."""


@dataclass(frozen=True)
class RunReference:
    name: str
    session: str | None
    image: Volume  #: undistorted
    valid: Booleans
    movable: bool  #: false where motion is ignored or unknowable: then the header is trusted
    placeholders: Booleans  #: tissue that is not valid

    def covers(self, target: Grid, target_to_run: Floats) -> Booleans:
        return coverage(Volume(self.valid, self.image.affine), target, target_to_run)

    @cached_property
    def brain(self) -> Booleans:
        return brain_mask(self.image.data, self.valid)

    @property
    def masked(self) -> Volume:
        return Volume(self.image.data * self.valid, self.image.affine)


@dataclass(frozen=True)
class Alignment:
    target: Grid
    target_to_runs: list[Floats]
    reference: Floats  #: the mean of the runs on the target
    brain: Booleans  #: valid in every run
    expected_brain: Booleans  #: what it would be if only half of the runs had to image it
    checks: dict[str, float] = field(default_factory=dict)

    def shared_brain(self, valid: Sequence[Booleans], who: str) -> Booleans:
        """The brain's voxels that each run still has after resampling."""
        mask: Booleans = np.logical_and.reduce([self.brain, *valid])
        if not mask.any():
            cause = "no brain voxel is valid in every run"
            raise Problem(who, cause, "Check the runs, or leave some out").error()
        return mask

    def anatomy_to_runs(self, anatomy: Normalisation | None) -> list[Floats]:
        """The matrix to each run from the T1w image or, in native space, from the target."""
        onward = np.eye(4) if anatomy is None else np.linalg.inv(anatomy.mni_to_t1w)
        return [matrix @ onward for matrix in self.target_to_runs]


def align_natively(runs: Sequence[RunReference]) -> Alignment:
    """Every run to the first, on the first's grid."""
    matrices = [register_runs(runs[0], run) for run in runs]
    return _combine(runs, runs[0].image.grid, matrices)


def align_to_template(runs: Sequence[RunReference], anatomy: Normalisation | None) -> Alignment:
    """Each run to the first of its session, and that to the T1w image. Raises NativeSpaceError.

    Without `anatomy`, the first run takes its place, with an affine fit.
    """
    firsts = {run.session: run for run in reversed(runs)}
    checks: dict[str, float] = {}
    mni_to_sessions: dict[str | None, Floats]
    if anatomy is None:
        onward = _template_to_run(runs[0])
        mni_to_sessions = {key: register_runs(runs[0], run) @ onward for key, run in firsts.items()}
    elif fault := anatomy.check.fault:
        raise NativeSpaceError(
            f"the registration of the T1w image to the template failed its check ({fault})"
        )
    else:
        checks = asdict(anatomy.check)
        mni_to_sessions = {
            key: np.linalg.solve(register_to_t1w(run, anatomy), anatomy.mni_to_t1w)
            for key, run in firsts.items()
        }
    fits = [_check(first, mni_to_sessions[session]) for session, first in firsts.items()]
    checks["overlap"], checks["coverage"] = np.min(fits, axis=0).tolist()
    matrices: list[Floats] = [
        register_runs(firsts[run.session], run) @ mni_to_sessions[run.session] for run in runs
    ]
    grid = runs[0].image.grid
    axes = np.argsort(nib.io_orientation(grid.affine)[:, 0])
    target = template_grid(grid.voxel_size[axes].round(2))
    mean = _combine(runs, anatomy.warped(target) if anatomy else target, matrices)
    near = template_mask(target)
    brain, expected = mean.brain & near, mean.expected_brain & near
    return replace(mean, brain=brain, expected_brain=expected, checks=checks)


def register_to_t1w(run: RunReference, anatomy: Normalisation) -> Floats:
    """The rigid matrix from the run to the T1w image."""
    t1w = anatomy.t1w
    starts = [np.eye(4), centres_aligned(run.masked, t1w), _brains_aligned(run, anatomy.mni_to_t1w)]
    return refine_within_brain(
        run.image, run.brain, t1w, register(run.image, t1w, starts, run.valid)
    )


def _template_to_run(run: RunReference) -> Floats:
    brain = Volume(run.image.data * run.brain, run.image.affine)
    matrix = fit_affine(brain, centred_starts(brain))
    if not is_plausible(matrix):
        raise NativeSpaceError(f"there is no T1w image, and {run.name} does not fit the template")
    return matrix


def _brains_aligned(run: RunReference, mni_to_t1w: Floats) -> Floats:
    """A start that the neck of a T1w image cannot mislead."""
    return centres_aligned(run.masked, Volume(template().data, mni_to_t1w @ template().affine))


def _check(run: RunReference, mni_to_run: Floats) -> tuple[float, float]:
    """The Dice overlap of the run's brain with the template's, and the share of that it covers."""
    grid = template_grid(_CHECKING_VOXEL)
    expected, seen = template("brain").on(grid).data > 0.5, run.covers(grid, mni_to_run)
    brain = Volume(run.brain, run.image.affine)
    overlap = dice(coverage(brain, grid, mni_to_run), expected & seen)
    covered = float(seen[expected].mean())
    # Where a bright scalp spoils the overlap, the pattern inside the brain can vouch for the fit.
    if overlap < LEAST_DICE and abs(template_match(run.image, mni_to_run)) < _VOUCHING_MATCH:
        raise NativeSpaceError(
            f"the registration of {run.name} failed its check (the brains "
            f"overlap by a Dice coefficient of {overlap:.2f}, and {LEAST_DICE} is needed)"
        )
    if covered < LEAST_COVERAGE:
        raise NativeSpaceError(f"{run.name} covers only {covered:.0%} of the brain")
    if overlap < _DOUBTFUL_DICE:
        warn(
            f"{run.name}: the brain overlaps the template's by a Dice coefficient of only "
            f"{overlap:.2f}. Look at the registration in the participant's report."
        )
    return overlap, covered


def register_runs(first: RunReference, run: RunReference) -> Floats:
    """The rigid matrix from `first` to `run`: the identity, with a warning, if none fits."""
    if run is first or not (first.movable and run.movable):
        return np.eye(4)
    starts = [np.eye(4), centres_aligned(first.masked, run.masked)]
    matrix = register(first.image, run.image, starts, first.valid)
    shared = first.valid & run.covers(first.image.grid, matrix)
    moved = run.image.on(first.image.grid, matrix).data
    similarity = correlation(first.image.data[shared], moved[shared])
    if similarity >= _SAME_CONTRAST_CORRELATION:
        # Least squares is several times as precise, where the contrast is the same.
        moved = run.image.on(first.image.grid, matrix, order=3).data
        moved = np.where(shared, moved, first.image.data)
        refined: Floats = matrix @ fit_rigid(first.image, moved[..., None], shared)[0]
        return refined
    if similarity >= _LEAST_CORRELATION:
        return matrix
    warn(
        f"{run.name} could not be registered to {first.name} (they correlate by {similarity:.2f}), "
        "so its header alone places it. Check that it is the same head, or leave the run out."
    )
    return np.eye(4)


def _combine(runs: Sequence[RunReference], target: Grid, matrices: list[Floats]) -> Alignment:
    total, valid = np.zeros(target.shape, np.float32), np.ones(target.shape, bool)
    imaged_total, imaged = np.zeros_like(total), []
    for run, matrix in zip(runs, matrices, strict=True):
        image, covered = run.image.on(target, matrix).data, run.covers(target, matrix)
        total += image
        valid &= covered
        if run.placeholders.any():
            covered = covered | coverage(Volume(run.placeholders, run.image.affine), target, matrix)
        imaged.append(covered)
        imaged_total += image * covered
    mean = total * valid / len(runs)
    brain = brain_mask(mean, valid)
    expected = expected_brain(brain, valid, imaged_total, imaged)
    return Alignment(target, matrices, mean, brain, expected)
