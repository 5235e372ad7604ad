"""Conditions that no analysis could tell apart, found from the events alone.

This needs no image or setting, so it is reported beside the other problems of the input. The
GLM later finds what depends on drift and confounds as well.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from boldscout.inputs.study import Event


def inseparable_conditions(runs: Sequence[Sequence[Event]]) -> list[str]:
    """The conditions whose stimulus, over all runs, is a combination of the others'.

    A stimulus is fixed by the moments at which it steps up, steps down or has an impulse, and
    convolution keeps linear dependence, so no response shape or sampling enters.
    """
    moments = _steps(runs)
    # A condition that alone changes at some moment is part of no dependence.
    while alone := {name for steps in moments if len(steps) == 1 for name in steps}:
        moments = [{k: v for k, v in steps.items() if k not in alone} for steps in moments]
    names = sorted({name for steps in moments for name in steps})
    position = {name: i for i, name in enumerate(names)}
    gram = np.zeros((len(names), len(names)))
    for steps in filter(None, moments):
        where, sizes = [position[name] for name in steps], list(steps.values())
        gram[np.ix_(where, where)] += np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(gram)
    null = vectors[:, values < 1e-9 * values.max(initial=0)]
    return [name for name, row in zip(names, null, strict=True) if np.linalg.norm(row) > 1e-6]


def _steps(runs: Sequence[Sequence[Event]]) -> list[dict[str, int]]:
    """For each moment, to the millisecond, how each condition's stimulus changes."""
    moments: dict[tuple[int, float, bool], Counter[str]] = defaultdict(Counter)
    for run, events in enumerate(runs):
        for onset, duration, condition in events:
            start, end = round(onset, 3), round(onset + duration, 3)
            moments[run, start, start == end][condition] += 1
            if end > start:
                moments[run, end, False][condition] -= 1
    return [{name: size for name, size in steps.items() if size} for steps in moments.values()]
