"""A run's design under a BIDS Stats Model, whose transformations pybids applies."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from boldscout.errors import Problem
from boldscout.inputs.conditions import Label, Role, with_named_role
from boldscout.inputs.events import Row, RunEvents, read_timing
from boldscout.inputs.request import Request
from boldscout.inputs.stats_model import StatsModel, matches
from boldscout.inputs.study import Event, Modulation
from boldscout.inputs.tables import Table
from boldscout.inputs.text import parse_number
from boldscout.phrases import listed

_MISSING = "n/a"


def model_events(model: StatsModel, table: Table, request: Request) -> tuple[RunEvents, set[str]]:
    """The run's design, and the model's regressors that it has.

    A variable of zeros and ones is a condition. Any other is a modulator, used as it is.
    """
    rows, modulations, found = [], [], set()
    for name, variable in _transformed(model, table):
        if not matches(name, (*model.regressors, *model.confounds)) or name.endswith(_MISSING):
            continue
        if not matches(name, model.convolved):
            cause = f"its X has the event variable {name!r}, which is not convolved"
            raise Problem(model.path, cause, "Add it to the Input of Convolve").error()
        amplitudes = np.ravel(variable.values)
        if any(isinstance(value, str) for value in amplitudes):
            cause = f"the variable {name!r} of its X holds words in {table.path.name}"
            raise Problem(model.path, cause, f"Apply Factor to it, and name {name}.* in X").error()
        events = [
            (Event(float(onset), float(duration), name), float(amplitude))
            for onset, duration, amplitude in zip(
                variable.onset, variable.duration, amplitudes.astype(float), strict=True
            )
            if amplitude and np.isfinite(amplitude)
        ]
        found.add(name)
        label = with_named_role(Label(Role.CONDITION, name), request)
        if all(amplitude == 1 for _, amplitude in events):
            rows += [Row(event, label, 0) for event, _ in events]
        elif label.role is Role.NUISANCE:
            cause = f"the variable {name!r} has amplitudes, which nuisance events cannot have"
            raise Problem(model.path, cause, "Leave it out of --nuisance-conditions").error()
        elif label.role is Role.CONDITION:
            modulations += [Modulation(*event, amplitude) for event, amplitude in events]
    rows.sort(key=lambda row: row.event)
    return RunEvents(tuple(rows), tuple(sorted(modulations))), found


def _transformed(model: StatsModel, table: Table) -> Iterator[tuple[str, Any]]:
    # Imported here, because pybids is slow to import and few runs need it.
    from bids.modeling.transformations import TransformerManager
    from bids.variables import SparseRunVariable

    if (collection := _collection(model, table)) is None:
        return
    manager = TransformerManager(keep_history=False)
    for instruction in model.instructions:
        step = {key.lower(): value for key, value in instruction.items()}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if step.get("name") == "Factor":
                    _spell_levels(collection, step["input"])
                manager.transform(collection, [copy.deepcopy(instruction)])
        except Exception as error:  # pybids lets through whatever pandas raises
            reason = str(error).partition(". ")[0].rstrip(".")
            cause = f"the transformation {step.get('name')} of {model.path.name} fails ({reason})"
            remedy = (
                f"Transformations can use the events' variables: {listed(collection.variables)}"
            )
            raise Problem(table.path, cause, remedy).error() from None
    for name, variable in collection.variables.items():
        if not isinstance(variable, SparseRunVariable):
            cause = f"its transformations turn {name!r} into a sampled time course"
            raise Problem(model.path, cause, "Combine only variables of the same events").error()
        yield name, variable


def _collection(model: StatsModel, table: Table) -> Any:
    """The columns as pybids's variables. Its own reader would need the image, and a clean file."""
    from bids.variables import BIDSRunVariableCollection, SparseRunVariable
    from bids.variables.entities import RunInfo

    timing = pd.DataFrame(read_timing(table), columns=["onset", "duration"], dtype=float)
    names = [n for n in dict.fromkeys(table.header) if n.lower() not in ("", "onset", "duration")]
    if not names or timing["onset"].isna().all():
        return None
    seconds = int((timing["onset"] + timing["duration"]).max()) + 1
    run = RunInfo({"run": 1}, seconds, 1.0, None, seconds)
    inputs = [value for step in model.instructions for value in step.values()]
    words = [w for value in inputs for w in (value if isinstance(value, list) else [value])]
    words = [word for word in (*words, *model.convolved) if isinstance(word, str)]
    respelled = {table.spelling(word): word for word in words}  # as the model has them
    variables = []
    for name in names:
        cells = table.text(name)
        is_numeric = all(cell is None or parse_number(cell) is not None for cell in cells)
        values = (
            np.array(table.numbers(name), float) if is_numeric else [c or _MISSING for c in cells]
        )
        data = timing.assign(amplitude=values, run=1).dropna(subset="onset").reset_index(drop=True)
        spelled = name if name in words else respelled.get(name, name)
        variables.append(SparseRunVariable(spelled, data.copy(), run, "events"))
    return BIDSRunVariableCollection(variables)


def _spell_levels(collection: Any, inputs: str | list[str]) -> None:
    """Name numeric levels 1 and not 1.0, whether or not a run has an n/a among them."""
    for name, variable in collection.variables.items():
        if matches(name, [inputs] if isinstance(inputs, str) else inputs):
            variable.values = variable.values.map(
                lambda x: x if isinstance(x, str) else _MISSING if pd.isna(x) else f"{x:.15g}"
            )
