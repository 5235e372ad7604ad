"""Which field map, if any, was measured for a run."""

from collections import defaultdict
from dataclasses import replace
from pathlib import PurePosixPath

from boldscout.errors import Problem, warn
from boldscout.inputs.images import load_image
from boldscout.inputs.layout import Layout
from boldscout.inputs.names import NIFTI, BidsFile, grouped
from boldscout.inputs.request import Request
from boldscout.inputs.study import BoldRun, FieldMap
from boldscout.inputs.timing import Metadata, are_opposed, phase_encoding, positive

_MEASUREMENTS = ("phasediff", "phase1", "fieldmap", "epi")
_COMPANIONS = ("phase2", "magnitude", "magnitude1")
_REMEDY = "Complete the field map, or go without it with --ignore fieldmaps"


class FieldMaps:
    """The field maps of a study."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._open_images = layout, request.open_images
        self._of_subject: dict[str, list[BidsFile]] = defaultdict(list)
        if "fieldmaps" not in request.ignore:
            for suffix in _MEASUREMENTS + _COMPANIONS:
                for file in layout.find_raw(suffix, NIFTI):
                    if suffix in _COMPANIONS or request.filtered([file], "fmap"):
                        self._of_subject[file.entities["sub"]].append(file)

    def attach(self, run: BoldRun, metadata: Metadata) -> BoldRun:
        """The run with the field map that names it, by B0FieldIdentifier or else IntendedFor."""
        files = self._of_subject[run.entities["sub"]]
        measured = [
            file
            for file in files
            if file.suffix in _MEASUREMENTS and file.entities.get("part", "mag") == "mag"
        ]
        sources = _strings(metadata.get("B0FieldSource"))
        names = {path.name.partition(".")[0] for path in run.images}
        meant = [file for file in measured if sources & self._identifiers(file)]
        meant = meant or [file for file in measured if names & self._targets(file)]
        if not meant:
            if measured and not any(self._targets(f) or self._identifiers(f) for f in measured):
                warn(
                    f"{measured[0].path.parent}: the field maps are not used, because no "
                    "IntendedFor or B0FieldIdentifier says which runs they are for."
                )
            return run
        if not run.phase_encoding or not (run.total_readout_time or run.effective_echo_spacing):
            lack = "PhaseEncodingDirection, or both TotalReadoutTime and EffectiveEchoSpacing"
            return _uncorrected(run, f"its sidecar lacks {lack}")
        fieldmap = self._describe(meant, files, run)
        directions = {run.phase_encoding, *fieldmap.phase_encodings}
        if fieldmap.kind == "epi" and not are_opposed(directions):
            return _uncorrected(run, "no two images have opposite phase encoding")
        if self._open_images:
            for path in filter(None, (*fieldmap.images, fieldmap.magnitude)):
                load_image(path)
        return replace(run, fieldmap=fieldmap)

    def _identifiers(self, file: BidsFile) -> set[str]:
        return _strings(self._layout.metadata(file).get("B0FieldIdentifier"))

    def _targets(self, file: BidsFile) -> set[str]:
        paths = _strings(self._layout.metadata(file).get("IntendedFor"))
        return {PurePosixPath(path.replace("\\", "/")).name.partition(".")[0] for path in paths}

    def _describe(self, meant: list[BidsFile], files: list[BidsFile], run: BoldRun) -> FieldMap:
        first = meant[0]
        if first.suffix == "epi":
            return self._opposed(
                next(iter(grouped(meant, lambda f: f.without("dir")).values())), run
            )
        beside = {file.suffix: file for file in files if file.entities == first.entities}
        magnitude = next((beside[s].path for s in ("magnitude1", "magnitude") if s in beside), None)
        if first.suffix == "phasediff":
            times = (self._seconds(first, "EchoTime1"), self._seconds(first, "EchoTime2"))
            return FieldMap("phasediff", (first.path,), magnitude, times)
        if first.suffix == "phase1":
            if "phase2" not in beside:
                raise Problem(first.path, "there is no phase2 image beside it", _REMEDY).error()
            second = beside["phase2"]
            times = (self._seconds(first, "EchoTime"), self._seconds(second, "EchoTime"))
            return FieldMap("phases", (first.path, second.path), magnitude, times)
        units = str(self._layout.metadata(first).get("Units")).strip().lower()
        for known in ("Hz", "rad/s", "T"):
            if units == known.lower():
                return FieldMap("fieldmap", (first.path,), magnitude, units=known)
        raise Problem(first.path, "its Units are not Hz, rad/s or T", _REMEDY).error()

    def _opposed(self, files: list[BidsFile], run: BoldRun) -> FieldMap:
        files = [file for file in files if file.suffix == "epi"]
        directions, readout_times = [], []
        for file in files:
            metadata = self._layout.metadata(file)
            direction = phase_encoding(metadata)
            readout_time = positive(metadata, "TotalReadoutTime") or run.total_readout_time
            if direction is None or readout_time is None:
                cause = "its sidecar lacks PhaseEncodingDirection or TotalReadoutTime"
                raise Problem(file.path, cause, _REMEDY).error()
            directions.append(direction)
            readout_times.append(readout_time)
        return FieldMap(
            "epi",
            tuple(file.path for file in files),
            phase_encodings=tuple(directions),
            total_readout_times=tuple(readout_times),
        )

    def _seconds(self, file: BidsFile, name: str) -> float:
        value = positive(self._layout.metadata(file), name)
        if value is None or value >= 1:
            raise Problem(file.path, f"its sidecar has no {name} in seconds", _REMEDY).error()
        return value


def _uncorrected(run: BoldRun, reason: str) -> BoldRun:
    warn(f"{run.images[0]}: its field map is not used, because {reason}.")
    return run


def _strings(value: object) -> set[str]:
    values = value if isinstance(value, list) else [value]
    return {text.strip() for text in values if isinstance(text, str)}
