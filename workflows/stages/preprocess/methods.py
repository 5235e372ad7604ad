"""The methods text of preprocessing, from the record of what was done."""

from boldscout.derivatives.preprocess_record import Record

_CORRECTIONS = {
    "echoes": "Echoes were combined with weights from each voxel's T2*",
    "slice timing": "Slices were interpolated in time to the middle of their acquisition",
    "motion": "Head motion was corrected rigidly, within and between runs",
    "distortion": "Susceptibility distortion was corrected with a field map",
}
_THROUGH_T1W = (
    "Each session was registered rigidly to the T1w image. That was corrected for its bias field "
    "(N4), stripped of its skull, and fitted to the {space} template by an affine transform"
)
_NORMALISATIONS = {
    "nonlinear": f"{_THROUGH_T1W} and then a nonlinear warp (greedy, by local correlation).",
    "affine": f"{_THROUGH_T1W}.",
    "bold": "For want of a T1w image, the first run was fitted to the {space} template by an "
    "affine transform, and the others were registered rigidly to it.",
}


def screening_methods(record: Record) -> str:
    """What the checks of the data left out."""
    sentences = {
        "Volumes that held no image or a corrupt one were left out.": any(
            quality.corrupt_volumes for quality in record.run_qualities.values()
        ),
        "Empty maps counted as missing.": any(not m.quality.size for m in record.maps),
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def correction_methods(record: Record) -> str:
    """What was done to raw runs."""
    sentences = []
    for correction, sentence in _CORRECTIONS.items():
        applied = [correction in run.corrections for run in record.runs]
        if any(applied):
            sentences.append(f"{sentence}{'' if all(applied) else ', in some of the runs'}.")
    if record.space:
        sentences.append(_NORMALISATIONS[record.normalisation].format(space=record.space))
    else:
        sentences.append("The runs stayed in native space.")
    if record.space or any({"motion", "distortion"} & {*run.corrections} for run in record.runs):
        sentences.append("All transforms were applied in one cubic-spline interpolation.")
    return " ".join(sentences)
