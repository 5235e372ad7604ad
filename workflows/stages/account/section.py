"""The account of the data, at the top of the group's report and of each participant's."""

from pathlib import Path

import pandas as pd

from boldscout.derivatives.account import account_file, read_account
from boldscout.derivatives.preprocessed import read_carpets
from boldscout.inputs.study import Participant, Task
from boldscout.phrases import counted, listed
from boldscout.plotting.preprocess import plot_carpet
from boldscout.quality.account import ABSORBED, LOST
from boldscout.reports.blocks import Block, Figure, Section, Table

_TITLE = "Account of the data"
#: For each of the table's columns that is shown as it is, its heading and what stands out in it.
_SHOWN = {
    "group_coverage": ("Share of the group's brain", "a partial brain"),
    "mean_fd": ("Mean FD (mm)", "motion"),
    "max_fd": ("Largest FD (mm)", ""),
    "tsnr": ("Temporal SNR", "low SNR"),
    "noise": ("Noise SD", "another scale"),
    "effect_size": ("Size of the effects", "another scale"),
    "units": ("Units", "other units"),
    "copy_of": ("Copy of", "a copy"),
}
_COMBINED = {
    "volumes_kept": ("Volumes kept", "few volumes"),
    "maps_kept": ("Maps kept", "an empty map"),
    LOST: ("Voxels lost", "lost voxels"),
    ABSORBED: ("Most absorbed condition", "an absorbed condition"),
}


def build(root: Path, task: Task) -> Section:
    path = account_file(root, task.name)
    account = read_account(path)
    flagged = account[account["outlier"].notna()]
    people = [
        f"{person} ({_reasons(rows['outlier'])})"
        for person, rows in flagged.groupby("participant_id")
    ]
    finding = f"Look at {listed(people, 8)} before reading any result." if people else ""
    summary = [_totals(account), finding or "No run stands out."]
    return Section(_TITLE, [_table(account, task.name, path.relative_to(root))], summary)


def build_participant(root: Path, participant: Participant) -> Section:
    path = account_file(root, participant.task, participant.subject)
    account = read_account(path)
    blocks: list[Block] = [_table(account, participant.task, path.relative_to(root))]
    if carpets := read_carpets(root, participant):
        names = [_short_name(name, participant.task).partition(" ")[2] for name in carpets]
        caption = (
            "Each row is the signal of a few neighbouring brain voxels, less its linear trend, "
            "from 2.5 SD below its mean (black) to 2.5 above (white), before smoothing and "
            "confounds. A vertical stripe is a change of the whole brain, as from motion or "
            "breathing. Orange volumes are dummy scans or corrupt, and were left out."
        )
        figure = plot_carpet(list(carpets.values()), names)
        blocks.append(Figure("carpet", "Carpet plot", figure, caption))
    flagged = account.dropna(subset="outlier")
    finding = f"What stands out: {_reasons(flagged['outlier'])}." if len(flagged) else ""
    return Section(_TITLE, blocks, [_totals(account), finding or "No run stands out."])


def _totals(account: pd.DataFrame) -> str:
    kind = "volumes" if "volumes" in account else "maps"
    runs = f", in {counted(len(account), 'run')}" if kind == "volumes" else ""
    return f"{sum(account[f'{kind}_kept']):,} of {sum(account[kind]):,} {kind} were kept{runs}."


def _about(column: str) -> tuple[str, str]:
    """The heading under which a column of the account is shown, and the words for an outlier."""
    return _SHOWN.get(column) or next(v for k, v in _COMBINED.items() if column.startswith(k))


def _outlying(cell: object) -> list[str]:
    """The columns that a cell of `outlier` names. A condition's own semicolon parts none."""
    names = cell.split(";") if isinstance(cell, str) else []
    return [name for name in names if name.startswith((*_SHOWN, *_COMBINED))]


def _reasons(cells: pd.Series) -> str:
    return ", ".join(dict.fromkeys(_about(name)[1] for cell in cells for name in _outlying(cell)))


def _short_name(run: str, task: str) -> str:
    return " ".join(part for part in run.split("_") if part != f"task-{task}")


def _table(account: pd.DataFrame, task: str, path: Path) -> Table:
    """The rows that stand out come first."""
    account = account.sort_values("outlier", key=pd.isna, kind="stable", ignore_index=True)
    account = account.round(dict.fromkeys(["mean_fd", "max_fd", "group_coverage"], 2))
    kind = "volumes" if "volumes" in account else "maps"
    table = pd.DataFrame({"Run": [_short_name(run, task) for run in account["run"]]})
    table[_about(f"{kind}_kept")[0]] = account.apply(_kept, axis=1, kind=kind)
    table["Voxels kept"] = account["voxels_kept"]
    table[_about(LOST)[0]] = account.apply(_lost, axis=1)
    for column, (heading, _) in _SHOWN.items():
        if column in account and account[column].notna().any():
            table[heading] = account[column]
    if any(column.startswith(ABSORBED) for column in account):
        table[_about(ABSORBED)[0]] = account.apply(_most_absorbed, axis=1)
    marked = {
        (row, heading)
        for row, cell in enumerate(account["outlier"])
        for name in _outlying(cell)
        for heading in ("Run", _about(name)[0])
    }
    caption = (
        "Marked figures stand out; --exclude-runs leaves a run out. A voxel that one run lacks is "
        "lost to all of that participant's results."
    )
    if kind == "volumes":
        caption += (
            " FD is framewise displacement. The absorbed share of a condition's regressor is what "
            "drift and confounds explain of it."
        )
    return Table("Runs", table, f"{caption} All figures are in {path.as_posix()}.", marked)


def _kept(row: pd.Series, kind: str) -> str:
    causes = {"dummy_scans": "dummy", "corrupt_volumes": "corrupt", "censored_volumes": "censored"}
    left_out = ", ".join(f"{row[name]} {word}" for name, word in causes.items() if row.get(name))
    return f"{row[f'{kind}_kept']} of {row[kind]}" + (f" ({left_out})" if left_out else "")


def _lost(row: pd.Series) -> str:
    lost = {name: count for name, count in row.items() if name.startswith(LOST) and count}
    words = (f"{n:,} to {name.removeprefix(LOST).replace('_', ' ')}" for name, n in lost.items())
    return ", ".join(words) or "none"


def _most_absorbed(row: pd.Series) -> str | None:
    shares = {name: x for name, x in row.items() if name.startswith(ABSORBED) and pd.notna(x)}
    if not shares:
        return None
    worst = max(shares, key=shares.__getitem__)
    return f"{shares[worst]:.0%} of {worst.removeprefix(ABSORBED)}"
