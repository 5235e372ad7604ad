"""Check what a user gives, and put every subject on one list of conditions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.errors import InputError, warn
from boldscout.glm.run import Run
from boldscout.glm.statistics import SufficientStatistics, summarise
from boldscout.inputs.labels import one_spelling, warn_of_lookalikes
from boldscout.models.systems.repeats import mean_of_repeats
from boldscout.models.systems.subjects import Subject
from boldscout.phrases import listed
from boldscout.quality.arrays import compare_arrays, compare_repeats, without_placeholders

#: Sessions whose scales differ by more than this factor are taken to be in different units.
_LARGEST_SESSION_RATIO = 2.0
_FORMS = (
    "Give a list of Run, or an array of shape (voxels, conditions) or "
    "(repeats, voxels, conditions)."
)

Summarise = Callable[[Sequence[Run]], SufficientStatistics]


@dataclass(frozen=True, eq=False)
class Validated:
    """A subject, and the voxels that were left out of it."""

    subject: Subject
    usable: Booleans  #: (voxels given,)
    left_out: Floats  #: (voxels left out, conditions) their effects
    repeats: Floats | None  #: (repeats, usable voxels, conditions), if it was given so

    def with_left_out(self, values: Array, fill: Array | float) -> Array:
        """Put back the voxels that were left out."""
        if self.usable.all():
            return values
        restored = np.empty((len(self.usable), *values.shape[1:]), dtype=values.dtype)
        restored[self.usable], restored[~self.usable] = values, fill
        return restored


@dataclass(frozen=True, eq=False)
class _Entry:
    where: str
    data: SufficientStatistics | Floats
    names: tuple[str, ...] | None


def validate_group(
    subjects: Any,
    conditions: Sequence[str] | None,
    neighbours: Sequence[Any] | None,
    reduce: Summarise = summarise,
) -> tuple[list[str], list[Validated]]:
    """The conditions of the group, and each subject on them."""
    is_stack = isinstance(subjects, np.ndarray) and subjects.ndim in (3, 4)
    if not (is_stack or isinstance(subjects, list | tuple)) or not len(subjects):
        raise InputError(
            "subjects must be a list with one entry for each subject: a list of Run, or an array "
            "of shape (voxels, conditions). For one subject, give [subject]."
        )
    if neighbours is not None and len(neighbours) != len(subjects):
        raise InputError(
            f"neighbours has {len(neighbours)} entries for {len(subjects)} subjects. "
            "Give an array of voxel pairs, or None, for each."
        )
    entries = [
        _read(data, f"subjects[{at}]", conditions, reduce) for at, data in enumerate(subjects)
    ]
    entries = _screened(entries if conditions is not None else _spelled_alike(entries))
    names = _group_conditions(entries, conditions)
    pairs = [None] * len(entries) if neighbours is None else neighbours
    validated = [_validate(entry, names, own) for entry, own in zip(entries, pairs, strict=True)]
    effects = (own.subject.effects for own in validated)
    compare_arrays(dict(zip((entry.where for entry in entries), effects, strict=True)), units=False)
    seen = np.any([entry.subject.present for entry in validated], axis=0)
    if not seen.all():
        unseen = ", ".join(np.array(names)[~seen])
        raise InputError(f"No subject has a value for these conditions: {unseen}. Leave them out.")
    return names, validated


def validate_subject(
    subject: Any, names: Sequence[str], conditions: Sequence[str] | None, reduce: Summarise
) -> Validated:
    """One subject on the conditions of a fitted model."""
    return _validate(_read(subject, "The subject", conditions, reduce), names, None)


def validate_positions(positions: Any, validated: Sequence[Validated]) -> list[Floats]:
    """Each subject's (usable voxels, 3) positions."""
    if not hasattr(positions, "__len__") or len(positions) != len(validated):
        raise InputError(
            f"positions must hold an array of shape (voxels, 3) for each of the {len(validated)} "
            "subjects. If all have the same voxels, give [positions] * len(subjects)."
        )
    checked: list[Floats] = []
    for index, (given, entry) in enumerate(zip(positions, validated, strict=True)):
        points, shape = np.asarray(given), (len(entry.usable), 3)
        is_table = points.shape == shape and points.dtype.kind in "iuf"
        if not is_table or not np.isfinite(points[entry.usable]).all():
            raise InputError(
                f"positions[{index}] must be finite numbers of shape {shape}, and has shape "
                f"{points.shape}. Give x, y and z in mm for each voxel of subjects[{index}]."
            )
        checked.append(points[entry.usable].astype(np.float64))
    return checked


def _read(data: Any, where: str, conditions: Sequence[str] | None, reduce: Summarise) -> _Entry:
    if isinstance(data, Run):
        raise InputError(f"{where} is a single Run. Give each subject as a list: [run, ...].")
    if isinstance(data, list | tuple) and any(isinstance(item, Run) for item in data):
        try:
            data = reduce(_in_common_units(data))
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
    if isinstance(data, SufficientStatistics):
        return _Entry(where, data, data.conditions)
    try:
        values = np.asarray(data.filled(np.nan) if np.ma.isMaskedArray(data) else data)
        if values.dtype not in (np.float32, np.float64):
            values = values.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{where} is not an array of real numbers. {_FORMS}") from error
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(f"{where} has shape {values.shape}. {_FORMS}")
    if np.isinf(values).any():
        raise InputError(f"{where} has infinite values. Mark what is missing with NaN.")
    tables = data if isinstance(data, list | tuple) else [data]
    headers = {tuple(table.columns) for table in tables if hasattr(table, "columns")}
    if len(headers) > 1:
        raise InputError(f"The repeats of {where} differ in their columns. Give all the same.")
    given = headers.pop() if headers else conditions
    names = None if given is None else tuple(map(str, given))
    if names is not None and not len(names) == len(set(names)) == values.shape[-1]:
        raise InputError(
            f"{where} has {values.shape[-1]} columns but {len(set(names))} different condition "
            "names. Give one name for each column."
        )
    return _Entry(where, values, names)


def _spelled_alike(entries: Sequence[_Entry]) -> list[_Entry]:
    """With one name for conditions that subjects write as equal numbers."""
    if len({entry.names for entry in entries}) == 1:
        return list(entries)
    spellings = one_spelling((name for entry in entries for name in entry.names or ()), "subjects")
    warn_of_lookalikes(spellings.values(), "subjects")
    renamed = [tuple(spellings[name] for name in entry.names or ()) for entry in entries]
    return [
        replace(entry, names=names) if names and len(set(names)) == len(names) else entry
        for entry, names in zip(entries, renamed, strict=True)
    ]


def _screened(entries: Sequence[_Entry]) -> list[_Entry]:
    """With NaN for the maps that are placeholders, and warnings of repeats that are amiss."""
    arrays = {entry.where: entry.data for entry in entries if isinstance(entry.data, np.ndarray)}
    names = {entry.where: entry.names for entry in entries}
    arrays = dict(zip(arrays, without_placeholders(arrays, names), strict=True))
    for where, values in arrays.items():
        if values.ndim == 3:
            compare_repeats(values, where)
    return [replace(entry, data=arrays.get(entry.where, entry.data)) for entry in entries]


def _in_common_units(runs: Sequence[Any]) -> Sequence[Any]:
    """Bring sessions on plainly different scales to that of the first, as the GLM pools them."""
    if not all(isinstance(run, Run) for run in runs) or len({run.session for run in runs}) == 1:
        return runs
    spreads: dict[str | None, list[float]] = {}
    for run in runs:
        spread = np.diff(run.bold, axis=0).std(axis=0)
        spreads.setdefault(run.session, []).extend(spread[spread > 0])
    scales = {session: float(np.median(own or [1])) for session, own in spreads.items()}
    if max(scales.values()) <= _LARGEST_SESSION_RATIO * min(scales.values()):
        return runs
    first = scales[runs[0].session]
    return [replace(run, bold=run.bold * (first / scales[run.session])) for run in runs]


def _group_conditions(entries: Sequence[_Entry], conditions: Sequence[str] | None) -> list[str]:
    if conditions is not None:
        return list(dict.fromkeys(map(str, conditions)))
    named = [entry.names for entry in entries if entry.names is not None]
    if not named:
        return [str(column) for column in range(np.shape(entries[0].data)[-1])]  # type: ignore[arg-type]
    if len(named) < len(entries):
        raise InputError(
            "Some subjects have named conditions and others are bare arrays. "
            "Name the arrays' columns with conditions=."
        )
    return list(named[0]) if len(set(named)) == 1 else sorted(set().union(*named))


def _validate(entry: _Entry, names: Sequence[str], neighbours: Any) -> Validated:
    columns = _columns(entry, names)
    data = entry.data
    own = data.effects().values if isinstance(data, SufficientStatistics) else data
    values = own
    if not np.array_equal(columns, np.arange(len(names))):
        values = np.full((*own.shape[:-1], len(names)), np.nan, dtype=own.dtype)
        values[..., columns[columns >= 0]] = own[..., columns >= 0]
    effects = mean_of_repeats(values) if values.ndim == 3 else values
    present, usable = _usable(effects, entry.where)
    repeats = values[:, usable] if values.ndim == 3 else None
    if isinstance(data, SufficientStatistics):
        kept = data if usable.all() else data.restrict(usable)
        subject = Subject.from_statistics(kept, columns, len(names))
    elif repeats is not None:
        subject = Subject.from_repeats(repeats, present)
    else:
        subject = Subject.from_effects(values[usable], present)
    pairs = None if neighbours is None else _pairs(neighbours, usable, entry.where)
    return Validated(replace(subject, neighbours=pairs), usable, effects[~usable], repeats)


def _columns(entry: _Entry, names: Sequence[str]) -> Integers:
    """Where the entry's conditions stand among `names`, or -1."""
    if entry.names is None:
        if (count := np.shape(entry.data)[-1]) != len(names):  # type: ignore[arg-type]
            raise InputError(
                f"{entry.where} has {count} conditions, where {len(names)} are expected. Give "
                "arrays of shape (voxels, conditions), with a column of NaN for a missing one."
            )
        return np.arange(len(names))
    position = {name: at for at, name in enumerate(names)}
    unknown = [name for name in entry.names if name not in position]
    if len(entry.names) - len(unknown) < min(2, len(entry.names)):
        raise InputError(
            f"{entry.where} shares fewer than two conditions with the model: it has "
            f"{listed(entry.names, 5)} and the model has {listed(names, 5)}. "
            "Use the same names."
        )
    if unknown:
        warn(f"{entry.where}: these conditions are not in the model: {', '.join(unknown)}.")
    return np.array([position.get(name, -1) for name in entry.names])


def _usable(values: Floats, where: str) -> tuple[Booleans, Booleans]:
    """The conditions that were measured, and the voxels that have them all and are not constant."""
    known = ~np.isnan(values)
    present = np.asarray(known.any(axis=0))
    if present.sum() < 2:
        raise InputError(
            f"{where} has values for {present.sum()} of its conditions. "
            "A response profile needs at least two."
        )
    usable = known[:, present].all(axis=1) & (np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1))
    if not usable.any():
        raise InputError(
            f"{where}: every voxel is constant or has a NaN. Check the mask, and that the array "
            "has shape (voxels, conditions)."
        )
    if not usable.all():
        warn(
            f"{where}: {np.count_nonzero(~usable)} of {len(usable)} voxels are constant or have "
            "a NaN. They are left out of the fit, and their label is -1."
        )
    return present, usable


def _pairs(neighbours: Any, usable: Booleans, where: str) -> Integers:
    pairs = np.asarray(neighbours)
    if not pairs.size:
        return np.empty((0, 2), dtype=np.intp)
    is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
    if not is_table or pairs.min() < 0 or pairs.max() >= len(usable):
        raise InputError(
            f"The neighbours of {where} must be an array of shape (pairs, 2) that holds "
            f"positions among its {len(usable)} voxels."
        )
    renumbered: Integers = (np.cumsum(usable) - 1)[pairs[usable[pairs].all(axis=1)]]
    return renumbered
