"""The number of sources that best predicts held-out images."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.models.parallel import map_in_threads
from boldscout.models.sources.state import Prior
from boldscout.models.sources.statistics import Space, design_rank, summarise
from boldscout.models.sources.subjects import Subject
from boldscout.models.sources.variational import VariationalFit, ladder

#: "auto" tries no more than this, which bounds its time and the size of the outputs.
MOST_SOURCES = 256
_MOST_FOLDS = 4  # each is a fit of its own, so runs are dealt into this many
_PATIENCE = 4  # sizes tried beyond the one chosen


@dataclass(frozen=True)
class Choice:
    n_sources: int
    #: The held-out error of each number that was tried, relative to that of no sources.
    errors: dict[int, float] = field(default_factory=dict)


def choose_n_sources(
    subjects: Sequence[Subject],
    space: Space,
    prior: Prior,
    candidates: Sequence[int],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Choice:
    """Choose among `candidates` or, without any, grow until the error has stopped falling."""
    if len(candidates) == 1:
        return Choice(candidates[0])
    sizes = sorted(candidates) or ladder(int(np.clip(len(space.positions) // 4, 1, MOST_SOURCES)))
    labels = [_fold_labels(subject) for subject in subjects]
    n_folds = max(int(label.max()) for label in labels) + 1
    if n_folds == 0:
        fit = VariationalFit(summarise(subjects, space), prior, space, rng)
        supported = _supported(fit, sizes)
        return Choice(min(candidates or [supported], key=lambda size: abs(size - supported)))
    streams = rng.spawn(n_folds)
    folds = map_in_threads(
        lambda index: _Fold(
            subjects, [label == index for label in labels], space, prior, streams[index]
        ),
        range(n_folds),
        n_jobs,
    )
    gains, best = np.empty((0, n_folds)), 0
    for index, size in enumerate(sizes):
        step = map_in_threads(partial(_Fold.explained, n_sources=size), folds, n_jobs)
        gains = np.vstack([gains, step])
        best = _fewest_as_good(gains)
        if not candidates and index - best >= _PATIENCE:
            break
    errors = 1 - gains.sum(axis=1) / sum(fold.total for fold in folds)
    return Choice(sizes[best], dict(zip(sizes, errors.tolist(), strict=False)))


def _fewest_as_good(gains: Floats) -> int:
    """The first row of (sizes, folds) that is within a paired standard error of the best."""
    shortfall = gains[gains.sum(axis=1).argmax()] - gains
    error = shortfall.std(axis=1, ddof=1) / np.sqrt(gains.shape[1])
    return int(np.argmax(shortfall.mean(axis=1) <= error))


class _Fold:
    """A variational fit to some images, and what it takes to score it on the others."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        held_out: Sequence[Booleans],
        space: Space,
        prior: Prior,
        rng: np.random.Generator,
    ) -> None:
        pairs = list(zip(subjects, held_out, strict=True))
        statistics = summarise([subject.take(~held) for subject, held in pairs], space)
        self.fit = VariationalFit(statistics, prior, space, rng)
        self.total, self.grams, self.crosses = 0.0, [], []
        for (subject, held), canvas, deviations in zip(
            pairs, space.canvases, statistics.deviations, strict=True
        ):
            design = subject.design[held] @ statistics.mixing / statistics.unit
            images = subject.images[held] / deviations
            self.total += float(np.sum(images**2))
            self.grams.append(design.T @ design)
            self.crosses.append(canvas.tiling.pack(design.T @ images))

    def explained(self, n_sources: int) -> float:
        """The fall in the held-out images' squared error, in units of each voxel's noise."""
        self.fit.grow_and_prune(n_sources, surplus=1, rounds=2)
        statistics = self.fit.statistics
        fitted = statistics.by_subject(statistics.targets - self.fit.residual)
        return sum(
            float(np.sum(maps * (2 * cross - gram @ maps)))
            for maps, gram, cross in zip(fitted, self.grams, self.crosses, strict=True)
        )


def _fold_labels(subject: Subject) -> Integers:
    """Hold out whole runs, or else images of every kind, or else (all -1) nothing."""
    by_design = np.lexsort(subject.design.T).argsort()
    rank = design_rank(subject.design)
    for labels in (subject.runs % _MOST_FOLDS, by_design % _MOST_FOLDS):
        if all(design_rank(subject.design[labels != index]) == rank for index in np.unique(labels)):
            return labels
    return np.full(len(subject.runs), -1)


def _supported(fit: VariationalFit, sizes: list[int]) -> int:
    """With no image to spare: grow until the evidence has long supported no more sources."""
    counts = []
    for size in sizes:
        fit.grow_and_prune(size, surplus=1, rounds=2)
        counts.append(int(np.sum(fit.log_odds() > 0)))
        if len(counts) - 1 - np.argmax(counts) >= _PATIENCE:
            break
    return max(1, *counts)
