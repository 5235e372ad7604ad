"""The steps that write the account's tables."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from boldscout.derivatives.account import account_file, read_account, write_account
from boldscout.derivatives.preprocess_record import Record
from boldscout.derivatives.tables import read_table
from boldscout.errors import warn
from boldscout.geometry import Geometry
from boldscout.glm.absorption import regressor_variances
from boldscout.inputs.study import Participant
from boldscout.preprocess.confounds import summarise_displacement
from boldscout.preprocess.regions import on_voxels
from boldscout.preprocess.series import events_table, select_volumes
from boldscout.quality import account
from boldscout.quality.notices import find_copies
from boldscout.workflows.stages.participant_runs import name_of


def account_for_participant(
    out: Path,
    *,
    participant: Participant,
    record: Path,
    motion: Path | None,
    confounds: Sequence[str],
    dummy_scans: int | None,
    high_pass: float,
) -> None:
    assert participant.mask is not None
    done = Record.load(record)
    rows = [account.maps_row(name, [*maps.values()]) for name, maps in done.maps_by_run().items()]
    moved = read_table(motion, text=["run"]) if motion else None
    variances = {}
    for run, recorded in zip(participant.runs, done.runs, strict=True):
        name, quality = recorded.name, recorded.quality
        assert quality is not None
        used = select_volumes(run, quality.n_volumes, confounds, dummy_scans, high_pass)
        displacement = summarise_displacement(moved, name)
        rows.append(
            account.run_row(name, quality, used.dummy_scans, used.n_kept, run.scale, displacement)
        )
        if run.conditions:
            events = events_table([*((*e, 1.0) for e in run.events or ()), *run.modulations])
            variances[name] = regressor_variances(
                events,
                used.times,
                run.t_r,
                high_pass,
                used.confounds,
                events_table(run.nuisance_events),
            )
    if participant.runs and moved is None and any(name.startswith("motion:") for name in confounds):
        warn(f"{name_of(participant)}: motion was not estimated, so --confounds adds none of it.")
    table = pd.DataFrame(rows)
    table.insert(0, "participant_id", f"sub-{participant.subject}")
    first_loss = table.columns.get_loc(f"{account.LOST}missing_values")
    table.insert(first_loss, "voxels_kept", Geometry.load(participant.mask).n_voxels)
    table.insert(first_loss, "voxels", done.n_voxels)
    if variances:
        table = table.join(account.absorbed_columns(variances, name_of(participant)), on="run")
    _write(account_file(out, participant.task, participant.subject), table, [done])


def account_for_group(
    out: Path, *, task: str, tables: Sequence[Path], records: Sequence[Path], masks: Sequence[Path]
) -> None:
    people = [read_account(path) for path in tables]
    table = pd.concat(people, ignore_index=True)
    if masks:
        first = Geometry.load(masks[0])
        everywhere = replace(first, mask=first.mask | True)
        inside = {
            person["participant_id"][0]: on_voxels(brain.mask, brain, everywhere, path)
            for person, path, brain in zip(people, masks, map(Geometry.load, masks), strict=True)
        }
        shares = table["participant_id"].map(account.group_coverage(inside))
        table.insert(table.columns.get_loc("voxels_kept") + 1, "group_coverage", shares)
    _write(account_file(out, task), table, [Record.load(path) for path in records])


def _write(path: Path, table: pd.DataFrame, records: Sequence[Record]) -> None:
    qualities = {name: q for record in records for name, q in record.qualities.items()}
    run_of = {effect.name: effect.run for record in records for effect in record.maps}
    originals = {
        run_of.get(name, name): same[0] for same in find_copies(qualities) for name in same[1:]
    }
    table = table.drop(columns="copy_of", errors="ignore")
    table.insert(2, "copy_of", table["run"].map(originals))
    write_account(path, account.with_outliers(table))
