"""The images of one simulated session: runs, field maps and fMRIPrep-style derivatives."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.preprocess.confounds import confounds_table
from boldscout.preprocess.template import TEMPLATE_SPACE, template
from boldscout.preprocess.volume import Volume, rigid_parameters
from boldscout.simulate import scanner as physics
from boldscout.simulate.scanner import Scanner
from boldscout.simulate.study_files import PREPROCESSED, TRUTH, save_json, save_table, save_volume
from boldscout.simulate.study_options import StudyOptions
from boldscout.simulate.study_truth import Activity

_FIELDMAP_ECHOES = (0.00492, 0.00738)
_ENCODING = {"PhaseEncodingDirection": "j", "TotalReadoutTime": physics.READOUT_TIME}


@dataclass(frozen=True)
class Session:
    root: Path
    folder: Path  #: sub-X or sub-X/ses-Y, under the root
    options: StudyOptions
    scanner: Scanner
    rng: np.random.Generator

    def stem(self, datatype: str, rest: str, under: Path = Path()) -> Path:
        return self.root / under / self.folder / datatype / "_".join([*self.folder.parts, rest])

    @property
    def field_name(self) -> str:
        """The identifier of its field map, which BIDS wants unique within a subject."""
        return "_".join(["field", *self.folder.parts[1:]]).replace("-", "")

    @property
    def slice_times(self) -> Floats:
        count = self.scanner.grid.shape[2]
        if self.options.preprocessed or not self.options.slice_timing:
            return np.zeros(count)
        order = np.argsort(np.r_[0:count:2, 1:count:2])
        return np.round(order * self.options.t_r / count, 4)

    def write_run(self, name: str, activity: Activity, courses: Floats) -> None:
        """`name` is the run's entities after the session's, such as task-rest_run-01."""
        options, scanner = self.options, self.scanner
        motion = physics.random_motion(options.volumes, options.motion, self.rng)
        times = self.slice_times[:, None] + options.t_r * np.arange(options.volumes)
        response = scanner.response(activity, courses, times)
        if options.preprocessed:
            clean = scanner.series(np.tile(np.eye(4), (options.volumes, 1, 1)), response)
        else:
            clean = scanner.series(motion, response)
        echo_times = 0.014 * np.arange(1, options.echoes + 1)
        for echo, echo_time in enumerate(echo_times if options.echoes > 1 else [physics.ECHO_TIME]):
            data = physics.add_noise(
                clean * physics.decay(echo_time), options.dummy_scans, self.rng
            )
            suffix = f"echo-{echo + 1}_bold" if options.echoes > 1 else "bold"
            bold = Volume(data, scanner.grid.affine)
            stem = self.stem("func", f"{name}_{suffix}")
            save_volume(stem, bold, self._sidecar(echo_time), options.t_r)
        parameters = rigid_parameters(np.linalg.inv(motion), np.zeros(3))
        if options.preprocessed:
            self._write_derivatives(name, bold, parameters)
        else:
            table = pd.DataFrame(parameters, columns=MOTION_COLUMNS)
            save_table(self.stem("func", f"{name}_motion.tsv", TRUTH), table)

    def _sidecar(self, echo_time: float) -> dict[str, Any]:
        sidecar: dict[str, Any] = {"EchoTime": round(echo_time, 4)}
        if self.slice_times.any():
            sidecar["SliceTiming"] = self.slice_times.tolist()
        if self.scanner.polarity:
            sidecar |= _ENCODING | {"B0FieldSource": self.field_name}
        return sidecar

    def _write_derivatives(self, name: str, bold: Volume, motion: Floats) -> None:
        def stem(suffix: str) -> Path:
            return self.stem("func", f"{name}_{suffix}", PREPROCESSED)

        space, t_r = f"space-{TEMPLATE_SPACE}", self.options.t_r
        brain, grey, white = (
            template(kind).on(bold.grid).data for kind in ("brain", "grey", "white")
        )
        mask = brain > 0.5
        tissues = {"white_matter": white[mask] > 0.8, "csf": (grey + white)[mask] < 0.5}
        table = confounds_table(bold.data[mask].T, motion, self.options.dummy_scans, t_r, tissues)
        sidecar = {"RepetitionTime": t_r, "SkullStripped": False, "SliceTimingCorrected": False}
        save_volume(stem(f"{space}_desc-preproc_bold"), bold, sidecar, t_r)
        save_volume(stem(f"{space}_desc-brain_mask"), Volume(mask, bold.affine), {"Type": "Brain"})
        mean = bold.data.mean(axis=-1, dtype=np.float32)
        save_volume(stem(f"{space}_boldref"), Volume(mean, bold.affine))
        save_table(stem("desc-confounds_timeseries.tsv"), table)
        save_json(stem("desc-confounds_timeseries.json"), {})

    def write_fieldmap(self) -> None:
        kind, affine = self.options.fieldmap, self.scanner.grid.affine
        link = {"B0FieldIdentifier": self.field_name}
        if kind == "epi":
            for label, direction, polarity in (("PA", "j", 1), ("AP", "j-", -1)):
                image = replace(self.scanner, polarity=polarity).still("bold", self.rng)
                sidecar = link | _ENCODING | {"PhaseEncodingDirection": direction}
                save_volume(self.stem("fmap", f"dir-{label}_epi"), image, sidecar)
            return
        magnitude = replace(self.scanner, polarity=0).still("magnitude", self.rng)
        hertz, (first, second) = self.scanner.field(), _FIELDMAP_ECHOES

        def phase(seconds: float, offset: float = 0) -> Volume:
            noise = self.rng.normal(0, physics.NOISE, (2, *hertz.shape))
            wave = magnitude.data * np.exp(1j * (2 * np.pi * hertz * seconds + offset))
            angle = np.angle(wave + noise[0] + 1j * noise[1])
            return Volume(np.floor(angle / np.pi * 4096).astype(np.int16), affine)

        images: dict[str, tuple[Volume, dict[str, Any]]]
        if kind == "phasediff":
            images = {
                "phasediff": (phase(second - first), {"EchoTime1": first, "EchoTime2": second})
            }
        elif kind == "phases":
            images = {
                "phase1": (phase(first, offset=2), {"EchoTime": first}),
                "phase2": (phase(second, offset=2), {"EchoTime": second}),
            }
        else:
            images = {"fieldmap": (Volume(hertz.astype(np.float32), affine), {"Units": "Hz"})}
        for suffix, (image, sidecar) in images.items():
            save_volume(self.stem("fmap", suffix), image, link | sidecar)
        for number in {"phasediff": ["1"], "phases": ["1", "2"], "fieldmap": [""]}[kind]:
            save_volume(self.stem("fmap", f"magnitude{number}"), magnitude)
