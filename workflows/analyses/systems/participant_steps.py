"""The participant level of the published model, whose HRF and nuisance need the time series."""

from dataclasses import replace
from pathlib import Path

from boldscout.derivatives.archive import write_archive
from boldscout.derivatives.names import subject_file
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.models.binary_systems.time_courses import summarise_fir
from boldscout.workflows.stages.participant_runs import RunLoading, load_runs

FIR_STATISTICS = "desc-firStatistics_glm.npz"


def summarise_runs(
    out: Path, *, participant: Participant, responsive_mask: Path, loading: RunLoading
) -> None:
    """Reduce the responsive voxels' runs, read as the GLM reads them, to their statistics."""
    analysed, runs = load_runs(participant, loading)
    responsive = Geometry.load(responsive_mask).mask[analysed.mask]
    kept = [replace(run, bold=run.bold[:, responsive]) for run in runs]
    statistics = summarise_fir(kept, loading.high_pass)
    write_archive(subject_file(out, participant, FIR_STATISTICS), statistics)
