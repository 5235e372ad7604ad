"""Which field map, if any, was measured for a run."""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PurePosixPath

from boldscout.errors import Problem, warn
from boldscout.inputs.images import open_image
from boldscout.inputs.layout import Layout
from boldscout.inputs.names import NIFTI, BidsFile, Key, grouped, key_of
from boldscout.inputs.request import Request
from boldscout.inputs.study import BoldRun, FieldMap
from boldscout.inputs.timing import Metadata, are_opposed, phase_encoding, positive
from boldscout.phrases import listed, quoted

_MEASUREMENTS = ("phasediff", "phase1", "fieldmap", "epi")
_COMPANIONS = ("phase2", "magnitude", "magnitude1")
#: Images that a B0FieldIdentifier can make half of an opposed pair, the best first.
_ECHO_PLANAR = ("epi", "sbref", "bold")
_REMEDY = "Complete the field map, or go without it with --ignore fieldmaps"


class FieldMaps:
    """The field maps of a study."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._open_images = layout, request.open_images
        self._ignored = "fieldmaps" in request.ignore
        self._known_targets: dict[BidsFile, dict[Key, str]] = {}
        self._run_keys: dict[BidsFile, Key] = {}
        self._of_subject: dict[str, list[BidsFile]] = defaultdict(list)
        for suffix in (*_MEASUREMENTS, *_COMPANIONS, "sbref", "bold"):
            for file in layout.find_raw(suffix, NIFTI):
                if suffix not in _MEASUREMENTS or request.filtered([file], "fmap"):
                    self._of_subject[file.entities["sub"]].append(file)
                    self._run_keys[file] = _run_key(file)

    def attach(self, run: BoldRun, metadata: Metadata) -> BoldRun:
        """The run with the field map that names it, by B0FieldIdentifier or else IntendedFor."""
        if self._ignored:
            return run
        files = self._of_subject[run.entities["sub"]]
        magnitudes = [file for file in files if file.entities.get("part", "mag") == "mag"]
        measured = [file for file in magnitudes if file.suffix in _MEASUREMENTS]
        sources = _strings(metadata.get("B0FieldSource"))
        meant = self._identified(run, sources, magnitudes) or self._intended(run, measured, files)
        if not meant:
            if sources:
                lack = f"nothing in its session has the B0FieldIdentifier {quoted(sorted(sources))}"
                return _uncorrected(run, f"{lack} that its B0FieldSource names")
            self._warn_of_unlinked(measured, files)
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
                open_image(path)
        return replace(run, fieldmap=fieldmap)

    def _identified(self, run: BoldRun, sources: set[str], files: list[BidsFile]) -> list[BidsFile]:
        """All the images under the first identifier that has any."""
        for source in sorted(sources):
            named = [
                file
                for file in files
                if file.suffix not in _COMPANIONS and source in self._identifiers(file)
            ]
            if len({file.entities.get("ses") for file in named}) > 1:
                warn(
                    f"sub-{run.entities['sub']}: several sessions have the B0FieldIdentifier "
                    f"{source!r}, which BIDS wants unique. Each run gets its own session's."
                )
                named = [f for f in named if f.entities.get("ses") == run.entities.get("ses")]
            if named:
                return named
        return []

    def _intended(
        self, run: BoldRun, measured: list[BidsFile], files: list[BidsFile]
    ) -> list[BidsFile]:
        """The first field map whose IntendedFor names the run, the run's own session first."""
        runs = {self._run_keys[file] for file in files if file.suffix == "bold"}
        for file in measured:
            if dangling := [name for key, name in self._targets(file).items() if key not in runs]:
                warn(
                    f"{file.path}: its IntendedFor names no run that exists: {listed(dangling, 3)}."
                )
        own = {self._run_keys[file] for file in files if file.path in run.images}
        meant = [file for file in measured if own & self._targets(file).keys()]
        meant = [f for f in meant if f.entities.get("ses") == run.entities.get("ses")] or meant
        if not meant or meant[0].suffix != "epi":
            return meant[:1]
        epis = [file for file in meant if file.suffix == "epi"]
        pairs = [*grouped(epis, lambda file: file.without("dir")).values(), epis]
        return next((pair for pair in pairs if are_opposed(self._directions(pair))), pairs[0])

    def _warn_of_unlinked(self, measured: list[BidsFile], files: list[BidsFile]) -> None:
        """Field maps that are for no run, though nothing says that they are for other images."""
        fields = [self._layout.metadata(file) for file in measured]
        if not measured or any(_strings(sidecar.get("IntendedFor")) for sidecar in fields):
            return
        identifiers = set().union(*map(self._identifiers, measured))
        runs = (self._layout.metadata(file) for file in files if file.suffix == "bold")
        if not any(identifiers & _strings(sidecar.get("B0FieldSource")) for sidecar in runs):
            warn(
                f"{measured[0].path.parent}: the field maps are not used, because no IntendedFor, "
                "and no B0FieldSource that names their B0FieldIdentifier, links them to a run."
            )

    def _identifiers(self, file: BidsFile) -> set[str]:
        return _strings(self._layout.metadata(file).get("B0FieldIdentifier"))

    def _targets(self, file: BidsFile) -> dict[Key, str]:
        """The entities and names of the BOLD runs in its IntendedFor."""
        if file not in self._known_targets:
            paths = sorted(_strings(self._layout.metadata(file).get("IntendedFor")))
            names = (PurePosixPath(path.replace("\\", "/")).name for path in paths)
            targets = (BidsFile.parse(Path(name.removeprefix("bids::")), Path()) for name in names)
            runs = (target for target in targets if target.suffix == "bold")
            self._known_targets[file] = {_run_key(run): run.path.name for run in runs}
        return self._known_targets[file]

    def _directions(self, files: list[BidsFile]) -> list[str]:
        return [phase_encoding(self._layout.metadata(file)) or "" for file in files]

    def _describe(self, meant: list[BidsFile], files: list[BidsFile], run: BoldRun) -> FieldMap:
        first = meant[0]
        if first.suffix in _ECHO_PLANAR:
            return self._opposed(meant, run)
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

    def _opposed(self, meant: list[BidsFile], run: BoldRun) -> FieldMap:
        """Every `epi`, and for each direction that those lack, one reference image or run."""
        files = [file for file in meant if file.suffix == "epi"]
        for file in (file for file in meant if file.suffix != "epi"):
            if self._directions([file])[0] not in self._directions(files):
                files.append(file)
        directions = self._directions(files)
        if "" in directions:
            cause = "its sidecar lacks PhaseEncodingDirection"
            raise Problem(files[directions.index("")].path, cause, _REMEDY).error()
        times = [self._readout_time(*pair) for pair in zip(files, directions, strict=True)]
        # The halves of a pair share a protocol, which the run need not.
        assumed = next(filter(None, times), run.total_readout_time)
        lack = "its sidecar has neither TotalReadoutTime nor EffectiveEchoSpacing"
        if assumed is None:
            raise Problem(files[0].path, lack, _REMEDY).error()
        if not any(times):
            warn(f"{files[0].path}: {lack}, so the run's readout time is used. Check that it fits.")
        return FieldMap(
            "epi",
            tuple(file.path for file in files),
            phase_encodings=tuple(directions),
            total_readout_times=tuple(time or assumed for time in times),
        )

    def _readout_time(self, file: BidsFile, direction: str) -> float | None:
        """NaN if it needs the image, and images are not opened."""
        metadata = self._layout.metadata(file)
        stated = positive(metadata, "TotalReadoutTime")
        spacing = positive(metadata, "EffectiveEchoSpacing")
        if stated or not spacing:
            return stated
        if not self._open_images:
            return math.nan
        return spacing * (int(open_image(file.path).shape["ijk".index(direction[0])]) - 1)

    def _seconds(self, file: BidsFile, name: str) -> float:
        value = positive(self._layout.metadata(file), name)
        if value is None or value >= 1:
            raise Problem(file.path, f"its sidecar has no {name} in seconds", _REMEDY).error()
        return value


def _run_key(file: BidsFile) -> Key:
    return key_of(file.without("echo", "part"))


def _uncorrected(run: BoldRun, reason: str) -> BoldRun:
    warn(f"{run.images[0]}: its field map is not used, because {reason}.")
    return run


def _strings(value: object) -> set[str]:
    values = value if isinstance(value, list) else [value]
    return {text.strip() for text in values if isinstance(text, str)}
