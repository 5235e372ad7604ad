"""The step for input that needs no preprocessing: fMRIPrep's runs, and effect maps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from boldscout.derivatives import preprocess_writers as files
from boldscout.derivatives.preprocess_record import MapRecord, Record, RunRecord
from boldscout.derivatives.preprocessed import REFERENCE, map_name, run_name
from boldscout.errors import Problem
from boldscout.inputs.images import grid_of, read_voxels
from boldscout.inputs.study import BoldRun, EffectMap, Participant
from boldscout.preprocess import given
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Volume
from boldscout.quality.maps import screen_maps
from boldscout.workflows.engine.step_folder import describe_outcome
from boldscout.workflows.stages.preprocess.conclusion import conclude


def mask_runs(
    out: Path, *, person: Participant, runs: Sequence[BoldRun], dummy_scans: int | None
) -> None:
    placed: list[given.GivenRun] = []
    records = []
    for run in runs:
        found, image = given.read_given(run, run_name(run), dummy_scans), None
        if placed and (moved := given.bring_to(placed[0], found, person.space, out)):
            found, series = moved
            image = files.write_series(
                out, run, person.space, series, {"StartTime": run.start_time}
            )
            describe_outcome(out, "Runs that were not aligned with the first were resampled to it.")
        placed.append(found)
        records.append(RunRecord(found.name, run.start_time, image))
    grid = placed[0].grid
    mask, n_expected, qualities = given.combine_runs(placed)
    if grid.affine is not None:
        mean = Volume(given.mean_of(placed), grid.affine)
        files.write_picture(out, person, REFERENCE, mean, "The mean of all runs.")
    motion = {run_name(run): table for run in runs if (table := given.read_motion(run)) is not None}
    files.write_motion(out, person, motion)
    files.write_carpets(out, person, {run.name: run.carpet for run in placed})
    records = [replace(run, quality=found) for run, found in zip(records, qualities, strict=True)]
    record = Record(person.space, records, n_voxels=n_expected)
    conclude(out, person, record, replace(grid, mask=mask))


def mask_maps(out: Path, *, person: Participant, maps: Sequence[EffectMap]) -> None:
    grid, runs = grid_of(maps[0]), [run_name(effect) for effect in maps]
    screened = screen_maps(lambda index: read_voxels(maps[index].image, grid)[0], runs)
    if not screened.valid.any():
        worst = max(zip(screened.maps, maps, strict=True), key=lambda pair: pair[0].lost_voxels)[1]
        cause = "no voxel has a measurement both here and in this participant's other maps"
        raise Problem(worst.image, cause, "Check the image, or leave it out").error()
    if grid.affine is not None:
        picture = Volume(grid.unmask(screened.mean_size), grid.affine)
        about = "The mean absolute effect."
        if (person.space or "").startswith("MNI152"):
            picture, about = template().on(picture.grid), "The MNI template, to draw maps on."
        files.write_picture(out, person, REFERENCE, picture, about)
    records = list(map(MapRecord, map(map_name, maps), runs, screened.maps))
    record = Record(person.space, [], maps=records, n_voxels=screened.n_expected)
    conclude(out, person, record, grid.restrict(screened.valid))
