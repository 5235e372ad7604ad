"""The steps of the sources analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from boldscout.derivatives.archive import read_archive, write_archive, write_scratch
from boldscout.derivatives.names import group_file, subject_file
from boldscout.derivatives.tables import write_table
from boldscout.errors import InputError, Problem, warn
from boldscout.evaluation.sources import SCORES, can_hold_out, each_fit, score_held_out_runs
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import Contrast
from boldscout.glm.trials import TrialImages, trial_images
from boldscout.inputs.study import Participant
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.selection import MOST_SOURCES
from boldscout.workflows.analyses.sources import outputs
from boldscout.workflows.engine.step_folder import describe_outcome, writes
from boldscout.workflows.stages.participant_runs import load_runs

_CHOICES, _CHAIN = "_choices.npz", "_chain.npz"


@dataclass(frozen=True)
class SourceInput:
    """What the participant level left of one person."""

    who: Participant
    trials: Path
    mask: Path


class Trials:
    """Everyone's trial images, as `TopographicSources.fit` takes them."""

    def __init__(self, inputs: Sequence[SourceInput]) -> None:
        people: list[TrialImages] = [read_archive(person.trials) for person in inputs]
        self.geometries = [Geometry.load(person.mask) for person in inputs]
        self.shown = [sorted(set(person.conditions)) for person in people]
        self.conditions = sorted({name for names in self.shown for name in names})
        self.arguments: dict[str, Any] = {
            "images": [person.images for person in people],
            "design": [person.design(self.conditions) for person in people],
            "coords": [geometry.coordinates() for geometry in self.geometries],
            "runs": [person.runs for person in people],
        }


def estimate_trials(
    out: Path,
    *,
    participant: Participant,
    hrf: Path,
    mask: Path | None,
    exclude_mask: Path | None,
    smoothing_fwhm: float,
    confounds: Sequence[str],
    dummy_scans: int | None,
    high_pass: float,
) -> None:
    _, loaded = load_runs(
        participant, mask, exclude_mask, smoothing_fwhm, confounds, dummy_scans, high_pass
    )
    shape = read_archive(hrf)
    trials = TrialImages.of_runs([trial_images(run, shape, high_pass) for run in loaded])
    write_archive(subject_file(out, participant, outputs.TRIALS), trials)


@writes(choices=_CHOICES)
def choose(
    out: Path, *, inputs: Sequence[SourceInput], parameters: dict[str, Any], n_jobs: int
) -> None:
    trials = Trials(inputs)
    if parameters["noise"] == "student":
        _check_repeats(inputs, trials)
    choices = _model(parameters, n_jobs).choose_n_sources(**trials.arguments)
    if parameters["n_sources"] == "auto":
        if not all(choice.errors for choice in choices):
            warn(
                "Too few trials repeat to hold any out, so the evidence set the number of sources."
            )
        if any(choice.n_sources == MOST_SOURCES for choice in choices):
            warn(f"More than {MOST_SOURCES} sources may predict better: try --n-components.")
    write_scratch(out / _CHOICES, choices)


@writes(chain=_CHAIN)
def sample(
    out: Path,
    *,
    inputs: Sequence[SourceInput],
    parameters: dict[str, Any],
    chosen: Path,
    index: int,
) -> None:
    chain = _model(parameters, 1).run_chain(
        **Trials(inputs).arguments, index=index, choices=read_archive(chosen)
    )
    write_scratch(out / _CHAIN, chain)


def score(
    out: Path,
    *,
    inputs: Sequence[SourceInput],
    parameters: dict[str, Any],
    chosen: Path,
    n_jobs: int,
) -> None:
    arguments = Trials(inputs).arguments
    usable = list(map(can_hold_out, arguments["design"], arguments["runs"]))
    if not all(usable):
        names = [
            f"sub-{person.who.subject}" for person, ok in zip(inputs, usable, strict=True) if not ok
        ]
        warn(f"Sources get no held-out score for {', '.join(names)}: no condition is in two runs.")
    if not any(usable):
        return
    choices = read_archive(chosen)
    try:
        table = score_held_out_runs(_model(parameters, n_jobs), **arguments, choices=choices)
    except InputError as error:
        warn(f"Sources get no held-out scores, because a fit without one run fails: {error}")
        return
    table.insert(
        0, "participant_id", [f"sub-{inputs[row].who.subject}" for row in table.pop("subject")]
    )
    columns = {"method": "Sources, or a baseline's features and classifier.", **SCORES}
    write_table(group_file(out, inputs[0].who.task, outputs.SCORES), table, columns)


def write_results(
    out: Path,
    *,
    inputs: Sequence[SourceInput],
    parameters: dict[str, Any],
    chosen: Path,
    chains: Sequence[Path],
    contrasts: Sequence[Contrast],
) -> None:
    trials, people = Trials(inputs), [person.who for person in inputs]
    model = _model(parameters, 1).fit(
        **trials.arguments,
        choices=read_archive(chosen),
        chains=[read_archive(chain) for chain in chains],
    )
    model.save(group_file(out, people[0].task, outputs.MODEL))
    numbers = ", ".join(map(str, each_fit(model, "n_sources_")))
    how = ", chosen on held-out trials," * all(map(bool, each_fit(model, "held_out_error_")))
    describe_outcome(out, f"The number of sources{how} was {numbers}, including any left idle.")
    writer = outputs.SourceWriter(out, model, people, trials.conditions, trials.shown)
    writer.write_tables()
    for subject, geometry in enumerate(trials.geometries):
        writer.write_subject_maps(subject, geometry, contrasts)
    if len(people) > 1 and model.hierarchical:
        if all(trials.geometries[0].same_grid(other) for other in trials.geometries):
            writer.write_group_maps(trials.geometries[0], contrasts)
        else:
            warn("The participants' grids differ, so the group's sources have a table but no maps.")
    if (worst := writer.tables.diagnostics()["r_hat"].max()) > R_HAT_LIMIT:
        warn(
            f"The chains of the sources analysis disagree (R-hat up to {worst:.2f}). Maps average "
            "over them, but single sources and their intervals are in doubt. Raise --n-iter, or "
            "ask for fewer sources with --n-components."
        )


def _model(parameters: dict[str, Any], n_jobs: int) -> TopographicSources:
    return TopographicSources(**parameters, n_jobs=n_jobs, verbose=False)


def _check_repeats(inputs: Sequence[SourceInput], trials: Trials) -> None:
    for person, shown, images in zip(inputs, trials.shown, trials.arguments["images"], strict=True):
        if len(images) < 2 * len(shown):
            cause = f"sub-{person.who.subject} has {len(images)} trials of {len(shown)} conditions"
            remedy = "Outliers show only among two or more of each, so use gaussian"
            raise Problem("--source-noise student", cause, remedy).error()
