"""The steps of the sources analysis."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from boldscout.derivatives.archive import read_archive, write_archive, write_scratch
from boldscout.derivatives.names import group_file, subject_file
from boldscout.errors import InputError, Problem, warn
from boldscout.evaluation.clusters import describe_clusters
from boldscout.evaluation.source_maps import clusters_without_source
from boldscout.evaluation.sources import (
    can_hold_out,
    curve_counts,
    each_fit,
    score_held_out_runs,
    score_numbers_of_sources,
)
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import Contrast
from boldscout.glm.trials import TrialImages, trial_images
from boldscout.inputs.study import Participant
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.published import PublishedPrior
from boldscout.models.sources.selection import MOST_SOURCES
from boldscout.workflows.analyses.sources import outputs
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes
from boldscout.workflows.stages.participant_runs import RunLoading, load_runs

_CHOICES, _CHAIN = "_choices.npz", "_chain.npz"


@dataclass(frozen=True)
class SourceInput:
    """What the participant level left of one person."""

    who: Participant
    trials: Path
    mask: Path


class Trials:
    """Everyone's trial images, as `TopographicSources.fit` takes them."""

    def __init__(self, inputs: Sequence[SourceInput], z_scored: bool = False) -> None:
        people: list[TrialImages] = [read_archive(person.trials) for person in inputs]
        self.people = [person.z_scored() for person in people] if z_scored else people
        self.geometries = [Geometry.load(person.mask) for person in inputs]
        self.conditions = sorted({name for person in people for name in person.conditions})
        self.modulators = sorted({name for person in people for name in person.modulators})
        self.covariates = self.conditions + self.modulators
        self.arguments = self.arguments_for(self.covariates)

    def arguments_for(self, covariates: Sequence[str]) -> dict[str, Any]:
        return {
            "images": [person.images for person in self.people],
            "design": [person.design(covariates) for person in self.people],
            "coords": [geometry.coordinates() for geometry in self.geometries],
            "runs": [person.runs for person in self.people],
        }


def estimate_trials(out: Path, *, participant: Participant, hrf: Path, loading: RunLoading) -> None:
    _, loaded = load_runs(participant, loading)
    shape = read_archive(hrf)
    trials = TrialImages.of_runs([trial_images(run, shape, loading.high_pass) for run in loaded])
    write_archive(subject_file(out, participant, outputs.TRIALS), trials)


@writes(choices=_CHOICES)
def choose(
    out: Path, *, inputs: Sequence[SourceInput], parameters: dict[str, Any], n_jobs: int
) -> None:
    trials = Trials(inputs, parameters["published"])
    _check_trials(inputs, trials, parameters)
    choices = _model(parameters, n_jobs).choose_n_sources(**trials.arguments)
    if parameters["n_sources"] == "auto":
        if not all(choice.errors for choice in choices):
            warn(
                "Too few trials repeat to hold any out, so the evidence set the number of sources."
            )
        if parameters["published"] and any(c.n_sources == MOST_SOURCES for c in choices):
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
    arguments = Trials(inputs, parameters["published"]).arguments
    chain = _model(parameters, 1).run_chain(**arguments, index=index, choices=read_archive(chosen))
    write_scratch(out / _CHAIN, chain)


def score(
    out: Path,
    *,
    inputs: Sequence[SourceInput],
    parameters: dict[str, Any],
    chosen: Path,
    n_jobs: int,
) -> None:
    trials = Trials(inputs, parameters["published"])
    arguments = trials.arguments_for(trials.conditions)
    usable = list(map(can_hold_out, arguments["design"], arguments["runs"]))
    if not all(usable):
        names = [f"sub-{p.who.subject}" for p, ok in zip(inputs, usable, strict=True) if not ok]
        warn(f"Sources get no held-out score for {', '.join(names)}: no condition is in two runs.")
    if not any(usable):
        return
    model = _model(parameters, n_jobs)
    try:
        table = score_held_out_runs(model, **arguments, choices=read_archive(chosen))
    except InputError as error:
        warn(f"Sources get no held-out scores, because a fit without one run fails: {error}")
        return
    outputs.write_scores(out, [person.who for person in inputs], outputs.SCORES, table)


def score_numbers(
    out: Path,
    *,
    inputs: Sequence[SourceInput],
    parameters: dict[str, Any],
    chosen: Path,
    n_jobs: int,
) -> None:
    trials = Trials(inputs, parameters["published"])
    arguments = trials.arguments_for(trials.conditions)
    if not any(map(can_hold_out, arguments["design"], arguments["runs"])):
        return
    counts = parameters["n_sources"]
    if counts == "auto" or len(counts) == 1:
        counts = curve_counts(read_archive(chosen))
    try:
        table = score_numbers_of_sources(_model(parameters, n_jobs), **arguments, counts=counts)
    except InputError as error:
        warn(f"Numbers of sources are not compared, because a fit to half the runs fails: {error}")
        return
    outputs.write_scores(out, [person.who for person in inputs], outputs.CURVES, table)


def write_results(
    out: Path,
    *,
    inputs: Sequence[SourceInput],
    parameters: dict[str, Any],
    chosen: Path,
    chains: Sequence[Path],
    contrasts: Sequence[Contrast],
    t_maps: Sequence[Path],
    n_jobs: int,
) -> None:
    trials, people = Trials(inputs, parameters["published"]), [person.who for person in inputs]
    model = _model(parameters, n_jobs).fit(
        **trials.arguments,
        choices=read_archive(chosen),
        chains=[read_archive(chain) for chain in chains],
    )
    model.save(group_file(out, people[0].task, outputs.MODEL))
    shown = [person.covariates for person in trials.people]
    writer = outputs.SourceWriter(out, model, people, trials.conditions, trials.modulators, shown)
    writer.write_tables()
    for subject, (person, geometry) in enumerate(
        zip(trials.people, trials.geometries, strict=True)
    ):
        writer.write_subject_maps(subject, geometry, contrasts)
        writer.write_least_squares(subject, geometry, person)
    if len(people) > 1 and model.hierarchical:
        if all(trials.geometries[0].same_grid(other) for other in trials.geometries):
            writer.write_group_maps(trials.geometries[0], contrasts)
        else:
            warn("The participants' grids differ, so the group's sources have a table but no maps.")
    _record_outcome(out, model)
    _warn_of_missed_clusters(model, people, trials.geometries, t_maps)
    if (worst := writer.tables.diagnostics()["r_hat"].max()) > R_HAT_LIMIT:
        remedy = "Drop --as-published" if model.published else "Raise --n-iter"
        warn(
            f"The chains of the sources analysis disagree (R-hat up to {worst:.2f}) after "
            f"{max(each_fit(model, 'n_iter_')):,} sweeps. Interpret only the sources that the "
            f"summary marks as stable. {remedy} for chains that mix better."
        )


def _record_outcome(out: Path, model: TopographicSources) -> None:
    predictive, room, sweeps, errors = (
        each_fit(model, name)
        for name in ("n_predictive_sources_", "n_sources_", "n_iter_", "held_out_error_")
    )
    stable = [list(flags).count(True) for flags in each_fit(model, "stable_")]
    record_decision(out, "n_predictive_sources", predictive, held_out_error=errors)
    record_decision(out, "n_sources", room, n_stable=stable)
    record_decision(out, "noise_inflation", each_fit(model, "noise_inflation_"))
    if model.published:
        record_decision(out, "priors", asdict(PublishedPrior.of(model.priors)))
    if all(errors):
        text = f"In a variational search, {_listed(predictive)} sources best predicted new trials."
        describe_outcome(out, text)
    describe_outcome(out, f"Of the {_listed(room)} sources fitted, {_listed(stable)} were stable.")
    if any(sweeps):
        record_decision(out, "n_sweeps", sweeps, r_hat=each_fit(model, "r_hat_"))
        describe_outcome(out, f"Each chain ran {_listed(sweeps)} sweeps in all.")


def _warn_of_missed_clusters(
    model: TopographicSources,
    people: Sequence[Participant],
    geometries: Sequence[Geometry],
    t_maps: Sequence[Path],
) -> None:
    missed: dict[str, dict[str, str]] = defaultdict(dict)
    for subject, (person, geometry) in enumerate(zip(people, geometries, strict=True)):
        for found in read_archive(t_maps[subject]):
            if found.level == "subject" and found.t is not None:
                clusters = clusters_without_source(model, subject, geometry, found.t, found.dof)
                if len(clusters):
                    missed[found.expression][person.subject] = describe_clusters(clusters)
    for expression, descriptions in missed.items():
        (first, description), *others = descriptions.items()
        also = ", ".join(f"sub-{label}" for label, _ in others)
        warn(
            f"The plain t map of {expression} in sub-{first} has significant clusters with no "
            f"source near them: {description}. {f'So do those of {also}. ' if also else ''}"
            "Read the t map beside the sources."
        )


def _listed(counts: Sequence[int]) -> str:
    """One number for each fit."""
    return " / ".join(f"{count:,}" for count in counts)


def _model(parameters: dict[str, Any], n_jobs: int) -> TopographicSources:
    return TopographicSources(**parameters, n_jobs=n_jobs, verbose=False)


def _check_trials(
    inputs: Sequence[SourceInput], trials: Trials, parameters: dict[str, Any]
) -> None:
    for person, own in zip(inputs, trials.people, strict=True):
        who, n_trials, n_shown = f"sub-{person.who.subject}", len(own.images), len(own.covariates)
        if parameters["noise"] == "student" and n_trials < 2 * n_shown:
            cause = f"{who} has {n_trials} trials of {n_shown} conditions"
            remedy = "Outliers show only among two or more of each, so use gaussian"
            raise Problem("--source-noise student", cause, remedy).error()
        if parameters["published"] and not own.varies_within_runs:
            cause = f"no run of {who} has two conditions, so z-scoring each run removes the effects"
            raise Problem("--as-published", cause, "Drop this flag").error()
