"""What the last step of preprocessing does, for any kind of input."""

from pathlib import Path

from boldscout.derivatives.preprocess_record import Record
from boldscout.derivatives.preprocess_writers import write_mask
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.quality.notices import scales_of, warn_of_maps, warn_of_runs
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision
from boldscout.workflows.stages.preprocess.methods import screening_methods


def conclude(out: Path, person: Participant, record: Record, brain: Geometry) -> None:
    """Write the mask and the record, and tell what the checks of the data found."""
    write_mask(out, person, brain)
    record.write(out, person)
    runs = record.run_qualities
    warn_of_runs(runs, record.n_voxels, brain.n_voxels)
    warn_of_maps(record.maps_by_run(), record.n_voxels, brain.n_voxels)
    if methods := screening_methods(record):
        describe_outcome(out, methods)
    for name, scale in scales_of(runs).items():
        run = runs[name]
        record_decision(out, "scale", scale or "percent", run=name, noise=run.noise)
        if run.corrupt_volumes:
            record_decision(out, "corrupt_volumes", [v + 1 for v in run.corrupt_volumes], run=name)
