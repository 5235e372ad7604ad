"""Choose the response model by how well each predicts data that it was not fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import call

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.models.parallel import map_in_threads
from boldscout.models.systems.binary import Binary, fit_binary
from boldscout.models.systems.dependence import Dependence
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.mapping import FittedSystems
from boldscout.models.systems.noise import adapt_to_subjects, learn_covariances
from boldscout.models.systems.spaces import MOST_DIMENSIONS, unit_rows
from boldscout.models.systems.subjects import Subject, sample_voxels

#: The squared error of a prediction, and the square of what was to be predicted.
Errors = tuple[float, float]

#: The models are fitted to this many voxels of at most this many subjects, to keep the test quick.
_TEST_VOXELS, _MOST_SUBJECTS = 2400, 4
#: Shares of variance that differ by less do not settle the choice.
_CLOSE = 0.01
#: One in this many conditions is hidden at a time.
_FOLDS = 4
_FEWEST_VOXELS = 10


@dataclass(frozen=True, eq=False)
class ResponseComparison:
    """Both models, fitted from one start each to the same part of the data."""

    whole: Sequence[Subject]
    dependence: Dependence
    hierarchy: Hierarchy
    n_systems: int
    n_threads: int
    generator: np.random.Generator

    @property
    def _spacing(self) -> slice:
        return slice(None, None, -(-len(self.whole) // _MOST_SUBJECTS))

    @property
    def _chosen(self) -> Sequence[Subject]:
        return self.whole[self._spacing]

    def run(self) -> tuple[str | None, dict[str, float]]:
        """What was held out, and the share of its variance that each model explains."""
        held_out = None
        scores: dict[str, float] = {}
        sample = sample_voxels(self._chosen, _TEST_VOXELS)
        if all(map(_repeats_conditions, sample)):
            held_out, scores = "runs", self._hold_out_runs(sample)
        # Half of the runs can be too noisy to tell the models apart, where all of them are not.
        if not scores or abs(scores["binary"] - scores["graded"]) < _CLOSE:
            sample = _fewer_conditions(sample_voxels(self._chosen, 2 * _TEST_VOXELS))
            if all(own.present.sum() >= _FOLDS and len(own) >= _FEWEST_VOXELS for own in sample):
                held_out, scores = "conditions", self._hold_out_conditions(sample)
        return held_out, scores

    def _score(
        self, subjects: Sequence[Subject], errors: Callable[[Family, State], list[Errors]]
    ) -> dict[str, float]:
        dependence = replace(self.dependence, redundancy=self.dependence.redundancy[self._spacing])
        shared = (subjects, dependence.tempering(subjects, self._chosen), self.hierarchy, 1)
        streams = self.generator.spawn(2)

        def binary() -> float:
            fit = fit_binary(Binary(*shared), self.n_systems, streams[0], hrf_updates=0)
            return _explained(errors(*fit))

        def graded() -> float:
            family, state = learn_covariances(Graded.of(*shared), self.n_systems, streams[1])
            return _explained(errors(*adapt_to_subjects(family, state)))

        scores = map_in_threads(call, [binary, graded], self.n_threads)
        return {"binary": scores[0], "graded": scores[1]}

    def _hold_out_runs(self, sample: Sequence[Subject]) -> dict[str, float]:
        """Fit one half of each subject's runs, and predict the effects in the other."""
        first, second = ([_half(subject, half) for subject in sample] for half in (0, 1))

        def errors(family: Family, state: State) -> list[Errors]:
            fits = zip(first, family.voxel_posteriors(state), second, sample, strict=True)
            return [
                _errors(responses * (own.unit / test.unit), test.effects, test.present, whole)
                for own, (_, responses), test, whole in fits
            ]

        return self._score(first, errors)

    def _hold_out_conditions(self, sample: Sequence[Subject]) -> dict[str, float]:
        """Fit half of the voxels. In the others, predict some conditions from the rest."""
        orders = [self.generator.permutation(len(subject)) for subject in sample]
        fitted, tested = (
            [own.restrict(order[half::2]) for own, order in zip(sample, orders, strict=True)]
            for half in (0, 1)
        )
        trials = []
        for at, subject in enumerate(tested):
            shown = self.generator.permutation(np.flatnonzero(subject.present))
            for fold in range(max(1, _FOLDS // len(tested))):
                trials.append((at, np.isin(np.arange(len(subject.present)), shown[fold::_FOLDS])))

        def errors(family: Family, state: State) -> list[Errors]:
            systems = FittedSystems.of(family, state)
            return [
                _predict_hidden(systems, tested[at], hidden, _covariance(family, at))
                for at, hidden in trials
            ]

        return self._score(fitted, errors)


def _predict_hidden(
    systems: FittedSystems, subject: Subject, hidden: Booleans, covariance: Floats | None
) -> Errors:
    seen = subject.present & ~hidden
    # In centred data the hidden conditions would give themselves away through the mean.
    rebase = np.eye(len(seen)) - subject.centred * np.outer(seen / seen.sum(), subject.present)
    target = subject.effects @ rebase
    visible = replace(subject, effects=(target * seen).astype(np.float32), present=seen, noise=None)
    if known := subject.measurement:
        columns = np.where(seen[known.columns] & (known.columns >= 0), known.columns, -1)
        visible = Subject.from_statistics(known.statistics, columns, len(seen))
        # The binary model's residual is the design's noise, which overlapping events share.
        covariance = known.covariance if covariance is None else covariance
    predicted = systems.map(visible, n_threads=1)[1] * (visible.unit / subject.unit) @ rebase
    if covariance is not None:
        covariance = rebase.T @ covariance @ rebase
        inverse = np.linalg.pinv(covariance[np.ix_(seen, seen)], 1e-6, hermitian=True)
        predicted += (target - predicted)[:, seen] @ inverse @ covariance[seen]
    return _errors(predicted, target, hidden, subject)


def _repeats_conditions(subject: Subject) -> bool:
    if subject.measurement is None or not subject.measurement.statistics.has_halves:
        return False
    parts = subject.measurement.statistics.parts
    first, second = ({*np.concatenate([p.columns for p in parts if p.half == h])} for h in (0, 1))
    return len(first & second) >= max(2, len(second) / 2)


def _half(subject: Subject, half: int) -> Subject:
    assert subject.measurement is not None
    return subject.with_statistics(subject.measurement.statistics.half(half))


def _fewer_conditions(subjects: Sequence[Subject]) -> list[Subject]:
    """No more conditions than the graded model covers in full."""
    if len(subjects[0].present) <= MOST_DIMENSIONS:
        return list(subjects)
    kept = np.sort(np.random.default_rng(0).permutation(len(subjects[0].present))[:MOST_DIMENSIONS])
    chosen = [
        Subject(own.effects[:, kept], own.unit, own.present[kept], own.centred) for own in subjects
    ]
    return [replace(own, effects=own.without_baseline(own.effects)) for own in chosen]


def _covariance(family: Family, index: int) -> Floats | None:
    """Of one subject's residuals over the conditions, if the model has one."""
    if not isinstance(family, Graded):
        return None
    axes = family.spaces[index].axes
    return axes @ family.covariances[index] @ axes.T


def _errors(predicted: Floats, target: Floats, scored: Booleans, whole: Subject) -> Errors:
    """Each voxel counts on its own scale."""
    weights = unit_rows(whole.effects)[1].astype(np.float64) ** -2
    missed, aim = (predicted - target)[:, scored], target[:, scored]
    return float(weights @ np.vecdot(missed, missed)), float(weights @ np.vecdot(aim, aim))


def _explained(errors: Sequence[Errors]) -> float:
    missed, total = np.sum(errors, axis=0)
    return float(1 - missed / max(total, 1e-300))
