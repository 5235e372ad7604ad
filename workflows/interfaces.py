"""Nipype interfaces for people's own workflows. `boldscout.interfaces` is their public name.

Each makes one kind of product for a whole BIDS study, with the graphs and the engine of the
command line. What it needs from earlier stages is made first, unless it is up to date.
"""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, ClassVar, get_args, get_type_hints

from nipype import logging
from nipype.interfaces import base as nipype

from boldscout.workflows import base
from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.engine.ports import alternatives, trait_for
from boldscout.workflows.flags import values
from boldscout.workflows.flags.common import LEVELS, RunSettings
from boldscout.workflows.flags.declaration import Flag, flags_of
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.settings import FLAGS, Settings
from boldscout.workflows.settings_checks import checked_settings, read_keywords

#: They ask for something other than results, so they belong to the command line.
_NOT_INPUTS = ("dry_run", "reports_only")


class Stage(nipype.SimpleInterface):  # type: ignore[misc]
    """Has an input for each flag that bears on it, and an output for each kind of file."""

    #: The name in the manifests of what it makes.
    product: ClassVar[str]
    #: For each output, a pattern for its files within the output folder, and what they hold.
    file_outputs: ClassVar[dict[str, tuple[str, str]]]

    # The manifests know what is up to date. Nipype's hash cannot see inside a dataset.
    _always_run = True

    def __init_subclass__(cls, /, settings: Any = RunSettings) -> None:
        super().__init_subclass__()
        cls.input_spec = _spec(cls, "input_spec", nipype.BaseInterfaceInputSpec, _inputs(settings))
        cls.output_spec = _spec(cls, "output_spec", nipype.TraitedSpec, _outputs(cls.file_outputs))

    def _run_interface(self, runtime: Any) -> Any:
        given = {"nprocs": 1} | self.inputs.get_traitsfree()
        if self.product in ANALYSES:
            given["analysis"] = [*given.get("analysis", ()), self.product]
        settings, log = checked_settings(read_keywords(given)), _Log()
        needs = None if "analysis" in given else _NEEDS.get(self.product)
        made = base.make(self.product, settings, log, needs)
        names = sorted(name for manifest in made for name in manifest.files)
        root = settings.output_dir
        for output, (pattern, _) in self.file_outputs.items():
            matches = (name for name in names if fnmatchcase(name, pattern))
            self._results[output] = [str(root / name) for name in matches]
        self._results |= {
            "bids_dir": str(settings.bids_dir),
            "output_dir": str(root),
            "out_files": [str(root / name) for name in names],
            "warnings": log.warnings,
        }
        return runtime


class _Log:
    """Shows a run's progress in Nipype's log."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._logger = logging.getLogger("nipype.interface")

    def say(self, text: str) -> None:
        self._logger.info(text)

    def notice(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._logger.warning(text)

    def start_phase(self, title: str, n_steps: int) -> None:
        self.say(f"{title}: {n_steps} steps")

    # Nipype logs each node itself.
    def step_started(self, name: str) -> None: ...
    def step_finished(self) -> None: ...
    def end_phase(self) -> None: ...


def _spec(owner: type, name: str, parent: type, ports: dict[str, Any]) -> type:
    """Named as an attribute of its interface, which is where pickle will look for it."""
    place = {"__module__": __name__, "__qualname__": f"{owner.__name__}.{name}"}
    return type(parent)(name, (parent,), ports | place)


def _inputs(settings: Any) -> dict[str, Any]:
    ports = {
        "bids_dir": nipype.Directory(exists=True, resolve=True, mandatory=True, desc="the study"),
        "output_dir": nipype.Directory(resolve=True, mandatory=True, desc="where results go"),
        "analysis_level": nipype.traits.Enum(*reversed(LEVELS), desc="how far to go"),
    }
    types = get_type_hints(Settings)
    for name, flag in FLAGS.items():
        if (name in flags_of(settings) or name == "analysis") and name not in _NOT_INPUTS:
            ports[name] = _flag_trait(flag, types[name])
    return ports


def _flag_trait(flag: Flag, annotation: Any) -> Any:
    kind = get_args(annotation)[0] if flag.takes_several else alternatives(annotation)[0]
    about = {} if flag.takes_several else {"desc": flag.help}
    if flag.choices:
        trait = nipype.traits.Enum(*flag.choices, **about)
    elif kind is Path:
        path_trait = nipype.File if flag.read is values.input_file else nipype.Directory
        trait = path_trait(exists=flag.read is not values.output_folder, resolve=True, **about)
    else:
        trait = trait_for(str | float if flag.read is values.gigabytes else kind, **about)
    return nipype.InputMultiObject(trait, desc=flag.help) if flag.takes_several else trait


def _outputs(file_outputs: dict[str, tuple[str, str]]) -> dict[str, Any]:
    def files(description: str) -> Any:
        return nipype.traits.List(nipype.File(exists=True), desc=description)

    return {name: files(description) for name, (_, description) in file_outputs.items()} | {
        "bids_dir": nipype.Directory(exists=True, desc="the study, for the next stage"),
        "output_dir": nipype.Directory(exists=True, desc="the BIDS derivatives"),
        "out_files": files("all that this stage made, with the sidecars"),
        "warnings": nipype.traits.List(nipype.traits.Str, desc="what a reader should know"),
    }


#: What a shared stage asks of a task when no analysis is named: nothing, or one condition.
_NEEDS = {"preprocess": Analysis("preprocessing", 0), "effects": Analysis("GLM", 1)}


class Preprocess(Stage):
    """Correct and align each participant's runs, and make a brain mask."""

    product = "preprocess"
    file_outputs: ClassVar = {
        "bold_files": ("*_desc-preproc_bold*.nii*", "the corrected runs, if they came raw"),
        "confounds_files": ("*_desc-confounds_timeseries.tsv", "their motion and other confounds"),
        "brain_masks": ("*_desc-brain_mask*.nii*", "one for each participant and task"),
    }


class FitGLM(Stage):
    """Estimate each participant's effects, and find the voxels that respond."""

    product = "effects"
    file_outputs: ClassVar = {
        "effect_maps": ("*_stat-effect_*.nii*", "of each condition and contrast"),
        "t_maps": ("*_stat-t_*.nii*", "of each contrast"),
        "f_maps": ("*_stat-F_*.nii*", "of the omnibus test"),
        "responsive_masks": ("*_desc-responsive_mask*.nii*", "the voxels that pass it"),
    }


class Report(Stage, settings=Settings):
    """Finish a run as the command line does, with its reports, methods text and config file."""

    product = "report"
    file_outputs: ClassVar = {"reports": ("*.html", "the group's page and each participant's")}


def _interface_of(analysis: Analysis) -> type[Stage]:
    desc = f"desc-{analysis.name}"
    members = {
        "__doc__": f"Run `--analysis {analysis.name}`.",
        "__module__": __name__,
        "product": analysis.name,
        "file_outputs": {
            "models": (f"group/*_{desc}_model.npz", "for boldscout.load, one for each task"),
            "summaries": (f"group/*_{desc}_summary.tsv", "a row for each finding"),
            "label_maps": (f"sub-*_{desc}_dseg*.nii*", "each participant's labels"),
            "probability_maps": (f"sub-*_{desc}_probseg*.nii*", "and their probabilities"),
        },
    }
    return type(analysis.name.title(), (Stage,), members, settings=analysis.settings)


#: `Systems`, `Profiles`, `Ica` and so on, by the analyses' names.
OF_ANALYSES = {name: _interface_of(analysis) for name, analysis in ANALYSES.items()}
globals().update({interface.__name__: interface for interface in OF_ANALYSES.values()})

__all__ = ["FitGLM", "Preprocess", "Report"]
__all__ += [interface.__name__ for interface in OF_ANALYSES.values()]
