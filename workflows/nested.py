"""A whole run as one Nipype workflow, to nest in another."""

from os import PathLike
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from boldscout.errors import InputError
from boldscout.workflows.interfaces import OF_ANALYSES, FitGLM, Preprocess, Report, Stage
from boldscout.workflows.registry import ANALYSES
from boldscout.workflows.settings import Settings
from boldscout.workflows.settings_checks import read_keywords

_FOLDERS = ("bids_dir", "output_dir")


def init_boldscout_wf(
    bids_dir: str | PathLike[str] | None,
    output_dir: str | PathLike[str] | None,
    *,
    name: str = "boldscout_wf",
    **settings: Any,
) -> Workflow:
    """Build a Nipype workflow that does what the `boldscout` command does.

    Nothing is read until it runs, so an earlier node may make the study.

    Parameters
    ----------
    bids_dir, output_dir : path or None
        As on the command line. Give None for one that you connect to `inputnode`.
    name : str
        The workflow's name.
    **settings
        Flags, spelt with underscores: `analysis=["systems"]`, `mask_p=1e-4`. The level is
        `analysis_level`, by default "group". `nprocs` is 1 by default.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` has `bids_dir` and `output_dir`. Its `outputnode` has `output_dir`,
        `warnings` and the lists of files of each stage, such as `brain_masks`, `effect_maps` and
        `reports`. Those of an analysis carry its name, as in `systems_models`.

    References
    ----------
    Connecting and running are described in `nipype.Workflow`.

    Examples
    --------
    >>> workflow = init_boldscout_wf(None, "results", analysis=["systems", "blobs"])
    >>> workflow.list_node_names()
    ['blobs', 'effects', 'inputnode', 'outputnode', 'preprocess', 'report', 'systems']
    """
    chosen = read_keywords({"bids_dir": bids_dir, "output_dir": output_dir, **settings})
    if "mem" in chosen:
        chosen["mem"] = settings["mem"]  # as it was given, since each stage reads it again
    if unknown := sorted(set(chosen) - set(Report.input_spec.class_editable_traits())):
        raise InputError(f"{unknown[0]}: only the command line takes it.")
    names = chosen.setdefault("analysis", list(Settings.analysis))
    analyses = [analysis for analysis in ANALYSES.values() if analysis.name in names]
    stages: list[type[Stage]] = [Preprocess]
    stages += [FitGLM] if any(analysis.min_conditions for analysis in analyses) else []
    stages += [*(OF_ANALYSES[analysis.name] for analysis in analyses), Report]

    workflow = Workflow(name)
    previous = Node(IdentityInterface(list(_FOLDERS)), "inputnode")
    previous.inputs.trait_set(**{key: str(chosen.pop(key)) for key in _FOLDERS if key in chosen})
    outputs: dict[str, tuple[Node, str]] = {}
    # One after another, since each uses all of `nprocs` and holds the lock on the participants.
    for stage in stages:
        takes = stage.input_spec.class_editable_traits()
        own = {key: value for key, value in chosen.items() if key in takes}
        if stage not in (Preprocess, Report):  # the first validates, and the last records it
            own["skip_bids_validation"] = True
        node = Node(stage(**own), stage.product, n_procs=chosen.get("nprocs", 1))
        workflow.connect([(previous, node, [(key, key) for key in _FOLDERS])])
        prefix = f"{stage.product}_" if stage.product in ANALYSES else ""
        outputs |= {prefix + port: (node, port) for port in stage.file_outputs}
        previous = node
    outputs |= {port: (previous, port) for port in ("output_dir", "warnings")}
    outputnode = Node(IdentityInterface(list(outputs)), "outputnode")
    for field, (node, port) in outputs.items():
        workflow.connect(node, port, outputnode, field)
    return workflow
