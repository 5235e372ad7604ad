"""From columns of participants.tsv to a linear model and its contrasts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.phrases import quoted


@dataclass(frozen=True, eq=False)
class Contrast:
    term: str  #: the column that it belongs to
    name: str  #: such as "patient - control", or for a number the column's name
    weights: Floats  #: (regressors,)
    spread: float  #: 1 for a difference of two levels; for a number, its standard deviation


@dataclass(frozen=True, eq=False)
class Design:
    matrix: Floats  #: (people, regressors), with the intercept first
    contrasts: tuple[Contrast, ...]


def build_design(columns: Mapping[str, Sequence[str]], group_column: str | None) -> Design:
    """Model every column. The group column, and any that is not all numbers, is categorical.

    Every pair of groups is contrasted, and each level of a covariate with its first.
    """
    blocks, rows = [np.ones((len(next(iter(columns.values()))), 1))], []
    for term, cells in columns.items():
        start = sum(block.shape[1] for block in blocks)
        numbers = None if term == group_column else _numbers(term, cells)
        levels = sorted(set(cells))
        if len(levels if numbers is None else set(numbers)) < 2:
            raise InputError(f"everyone has the same {term}")
        if numbers is not None:
            blocks.append((numbers - numbers.mean())[:, None])
            rows.append((term, term, {start: 1}, float(numbers.std(ddof=1))))
        else:
            if len(levels) == len(cells):
                raise InputError(f"no two participants have the same {term}")
            blocks.append(np.equal.outer(np.array(cells), np.array(levels[1:])).astype(float))
            for low, high in combinations(range(len(levels)), 2):
                if term == group_column or low == 0:
                    weights = {start + high - 1: 1} | ({start + low - 1: -1} if low else {})
                    rows.append((term, f"{levels[high]} - {levels[low]}", weights, 1.0))
        if not has_full_rank(np.hstack(blocks)):
            raise InputError(f"{term} follows entirely from the columns before it")
    matrix = np.hstack(blocks)
    contrasts = (
        Contrast(
            term, name, np.array([weights.get(j, 0.0) for j in range(matrix.shape[1])]), spread
        )
        for term, name, weights, spread in rows
    )
    return Design(matrix, tuple(contrasts))


def has_full_rank(matrix: Floats) -> bool:
    """Whatever the units of the columns."""
    lengths = np.linalg.norm(matrix, axis=0)
    return bool(lengths.all() and np.linalg.matrix_rank(matrix / lengths, 1e-8) == len(lengths))


def _numbers(term: str, cells: Sequence[str]) -> Floats | None:
    values = [_number(cell) for cell in cells]
    words = sorted({cell for cell, value in zip(cells, values, strict=True) if value is None})
    if not words:
        return np.array(values)
    # Taking ages such as 25, 31 and "89+" for categories would silently test something else.
    if any(value is not None for value in values) or all(
        _number(w.replace(",", ".")) is not None for w in words
    ):
        raise InputError(f"{term} holds numbers, but {quoted(words)} cannot be read as one")
    return None


def _number(cell: str) -> float | None:
    try:
        value = float(cell)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
