"""The step that writes where the systems are: in each person, in the group, against contrasts."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import write_scratch
from boldscout.derivatives.effects import read_contrast, read_geometry
from boldscout.derivatives.images import write_labels, write_map
from boldscout.derivatives.names import subject_file
from boldscout.derivatives.tables import write_lookup, write_table
from boldscout.evaluation import contrast_overlap, group_probability
from boldscout.evaluation.maps import CONTRAST_P, GROUP_LEVEL, group_labels, system_peaks
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.stages.evidence.solutions import Analysed, Solution, read_solution

_NOTES = "_notes.npz"
_PEAK_COLUMNS = {
    **{axis: f"The peak's {axis} coordinate, in mm." for axis in "xyz"},
    "probability": "The expected share of participants in whom this voxel belongs to the system.",
    "n_voxels": "The size of the cluster, at half of the system's highest probability.",
}
_OVERLAP_COLUMNS = {
    "contrast": "The contrast, as it was given.",
    "n_voxels": "The system's voxels in this participant.",
    "n_significant": f"Analysed voxels where the contrast has a one-sided p below {CONTRAST_P:g}.",
    "n_shared": "Voxels that are both.",
    "dice": "Twice the shared voxels over the sum of both counts.",
    "mean_t": "The contrast's mean t over the system's voxels; 0 if it has none.",
}


@writes(notes=_NOTES)
def write_maps(
    out: Path,
    *,
    fit: Path,
    analysed: Analysed,
    people: list[Participant],
    space: str | None,
    contrasts: tuple[str, ...],
) -> None:
    solution = read_solution(fit)
    names = analysed.names(solution)
    write_lookup(out, analysed.task, analysed.analysis, names)
    geometries = [analysed.geometry(solution, subject) for subject in range(len(people))]
    for subject, (person, geometry) in enumerate(zip(people, geometries, strict=True)):
        dseg, probseg = (
            subject_file(out, person, f"desc-{analysed.analysis}_{suffix}")
            for suffix in ("dseg", "probseg")
        )
        about = {"Description": "The index that is most probable at each voxel; 0 outside."}
        write_labels(dseg, geometry, solution.labels(subject), names, about)
        meaning = "The probability of each index at each voxel."
        _write_probabilities(probseg, geometry, solution.probabilities[subject], names, meaning)
    notes = _write_group(out, analysed, solution, geometries, space) if len(people) > 1 else []
    notes += _write_overlap(out, analysed, solution, geometries, contrasts)
    write_scratch(out / _NOTES, notes)


def _write_probabilities(
    stem: Path, geometry: Geometry, values: Floats, names: list[str], meaning: str
) -> None:
    numbered = [f"{index} {name}" for index, name in enumerate(names, start=1)]
    write_map(stem, geometry, values, {"Description": meaning, "LabelMap": names}, numbered)


def _write_group(
    out: Path, analysed: Analysed, solution: Solution, geometries: list[Geometry], space: str | None
) -> list[str]:
    """Write the group's maps and their peaks. Return why not, where that is impossible."""
    first = geometries[0]
    if space is None:
        return ["Group maps need a common space (--space), and each subject is in their own."]
    if not all(first.same_grid(other) for other in geometries):
        return [f"Group maps need one grid, and the subjects' grids in {space} differ."]
    masks = (geometry.mask for geometry in geometries)
    union, probability = group_probability(zip(masks, solution.probabilities, strict=True))
    geometry, names = replace(first, mask=union), analysed.names(solution)
    meaning = "The expected share of participants in whom each voxel belongs to each index."
    _write_probabilities(
        analysed.file(out, "probseg", space), geometry, probability, names, meaning
    )
    labels = group_labels(probability)
    about = {"Description": f"The commonest index, where its share is {GROUP_LEVEL} or more."}
    write_labels(analysed.file(out, "dseg", space), geometry, labels, names, about)
    if (coordinates := geometry.coordinates()) is None:
        return [
            "A table of peaks needs positions in mm, which only fsLR-32k and fsaverage meshes have."
        ]
    peaks = system_peaks(probability, geometry.neighbours())
    rows = [
        (index, name, *coordinates[peak.voxel], peak.value, peak.n_voxels)
        for index, (name, found) in enumerate(zip(names, peaks, strict=True), start=1)
        for peak in found
    ]
    table = pd.DataFrame(rows, columns=["index", "name", *_PEAK_COLUMNS])
    write_table(analysed.file(out, "peaks.tsv"), table, _PEAK_COLUMNS, {"Space": space})
    return []


def _write_overlap(
    out: Path,
    analysed: Analysed,
    solution: Solution,
    geometries: list[Geometry],
    contrasts: tuple[str, ...],
) -> list[str]:
    """Write each system's overlap with each contrast. Return who has no t map."""
    names, tables, notes = analysed.names(solution), [], []
    for contrast in contrasts:
        lacking = 0
        for subject, (files, geometry) in enumerate(zip(analysed.files, geometries, strict=True)):
            found = next(iter(read_contrast(files, contrast)), None)
            if found is None or found.t is None or found.dof is None:
                lacking += 1
                continue
            brain = read_geometry(files, whole_brain=True).mask
            labels = geometry.unmask(solution.labels(subject), fill=-1)[brain]
            overlap = contrast_overlap(labels, found.t, found.dof, len(names))
            rows = {
                "index": range(1, len(names) + 1),
                "name": names,
                "participant_id": f"sub-{files.subject}",
                "contrast": contrast,
            }
            counts = {column: getattr(overlap, column) for column in list(_OVERLAP_COLUMNS)[1:]}
            tables.append(pd.DataFrame(rows | counts))
        if lacking:
            notes.append(
                f'The overlap with "{contrast}" needs a t map, and so time series with its '
                f"conditions. {lacking} of {len(geometries)} subjects have none."
            )
    if tables:
        write_table(analysed.file(out, "overlap.tsv"), pd.concat(tables), _OVERLAP_COLUMNS)
    return notes
