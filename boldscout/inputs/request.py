"""What the user asked to read, and which files that selects."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

from boldscout.errors import Problem, warn
from boldscout.inputs.findings import Findings
from boldscout.inputs.names import BidsFile, key_of
from boldscout.inputs.stats_model import StatsModel
from boldscout.inputs.text import read_json
from boldscout.phrases import listed

Filters = dict[str, dict[str, list[Any]]]

_KINDS = ("bold", "t1w", "fmap", "statmap")
_FMRIPREP_KINDS = ("flair", "roi", "sbref", "t2w", "pet")
#: pybids's names for entities, and their short forms.
_ENTITIES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "description": "desc",
    "modality": "mod",
    "nucleus": "nuc",
    "segmentation": "seg",
    "staining": "stain",
    "tracer": "trc",
    "volume": "voi",
} | {
    name: name
    for name in (
        *("task", "run", "echo", "part", "chunk", "space", "cohort", "contrast"),
        *("datatype", "suffix", "extension", "flip", "inv", "mt", "proc", "recording", "sample"),
        *("tracksys", "atlas", "roi", "label", "from", "to", "mode", "hemi", "model", "subset"),
        *("fmap", "scans"),
    )
}
_ANY = ("*", "<Query.ANY: 2>", "<Query.REQUIRED: 2>")
_NONE = (None, "<Query.NONE: 1>")
_FORM_OF_A_RUN = re.compile(r"_(echo|part|hemi|space|cohort|res|den|desc)-[^_]+")


@dataclass(frozen=True)
class Request:
    """The arguments of `read_study`, with labels bare and the filter file read."""

    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    filters: Filters = field(default_factory=dict)
    space: str | None = None
    condition_column: str = "trial_type"
    category_column: str | None = None
    exclude_conditions: tuple[str, ...] = ()
    confounds: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    needs_events: bool = True
    keep_rest: bool = False
    min_conditions: int = 1
    open_images: bool = True
    exclude_runs: tuple[str, ...] = ()
    join_tasks: bool = False
    shared_baseline: bool = False
    select_events: tuple[str, ...] = ()
    nuisance_conditions: tuple[str, ...] = ()
    min_repeats: int = 1
    modulators: tuple[str, ...] = ()
    model: StatsModel | None = None
    advance: Callable[[int], None] | None = None  #: told of each run that passes a stage

    @cached_property
    def selections(self) -> dict[str, list[str]]:
        """For each column of --select-events, its values as they were typed."""
        wanted: dict[str, list[str]] = {}
        for word in self.select_events:
            column, _, values = map(str.strip, word.partition("="))
            if not (column and values):
                remedy = "Write it like trial_type=face,house, with quotes if it holds spaces"
                raise Problem("--select-events", f"{word!r} is not COLUMN=VALUE", remedy).error()
            wanted.setdefault(column, []).append(values)
        return wanted

    def note_progress(self, n_runs: int) -> None:
        if self.advance:
            self.advance(n_runs)

    def report_unmatched(self, problem: Problem, findings: Findings) -> None:
        """A word that matches nothing is a slip, unless it may be meant for other participants."""
        if self.subjects or self.sessions:
            warn(str(problem))
        else:
            findings.add(problem)

    def filtered(self, files: Iterable[BidsFile], kind: str) -> list[BidsFile]:
        """The files that pass the filter file's entry for their kind."""
        return [file for file in files if _passes(file, self.filters.get(kind, {}))]

    def select(self, files: list[BidsFile], kind: str, findings: Findings) -> list[BidsFile]:
        """The runs or maps asked for. A label that selects nothing is a problem."""
        noun = "BOLD run" if kind == "bold" else "effect map"
        excluded = self._excluded(files, noun, findings)
        for flag, name, wanted in [
            ("--participant-label", "sub", self.subjects),
            ("--session-label", "ses", self.sessions),
            ("--task-id", "task", self.tasks),
        ]:
            found = sorted({file.entities[name] for file in files if name in file.entities})
            if unknown := [value for value in wanted if value not in found]:
                cause = f"there is no {noun} for {listed(f'{name}-{value}' for value in unknown)}"
                remedy = f"Choose from {listed(found)}" if found else "Leave it out"
                findings.add(Problem(flag, cause, remedy))
            files = [file for file in files if not wanted or file.entities.get(name) in wanted]
            if not files:
                return []
        passed = self.filtered(files, kind)
        if not passed:
            cause = f'no {noun} passes its "{kind}" entry'
            remedy = f"Compare it with names such as {files[0].path.name}"
            findings.add(Problem("--bids-filter-file", cause, remedy))
        elif not (passed := [file for file in passed if file not in excluded]):
            findings.add(Problem("--exclude-runs", f"it leaves no {noun}", "Exclude fewer"))
        elif self.model:
            query = {_short_name(k, self.model.path): v for k, v in self.model.selectors.items()}
            if not (passed := [file for file in passed if _passes(file, query)]):
                remedy = f"Compare it with names such as {files[0].path.name}"
                findings.add(Problem(self.model.path, f"no {noun} passes its Input", remedy))
        lost = set(self.subjects) - {file.entities["sub"] for file in passed}
        if lost and not findings.problems:
            warn(f"{listed(f'sub-{name}' for name in sorted(lost))}: no {noun} is selected.")
        return passed

    def _excluded(self, files: list[BidsFile], noun: str, findings: Findings) -> set[BidsFile]:
        excluded = set()
        for pattern in self.exclude_runs:
            excluded |= (found := {file for file in files if _is_run(file.path.name, pattern)})
            if not found:
                remedy = f"Compare it with names such as {files[0].path.name}"
                problem = Problem("--exclude-runs", f"no {noun} matches {pattern!r}", remedy)
                self.report_unmatched(problem, findings)
        return excluded


def _is_run(name: str, pattern: str) -> bool:
    """Whether a pattern matches whole parts of a file's name; run-3 is run-03, and not run-30.

    The whole name of a run's image matches that run alone, in any of its echoes and spaces.
    """
    pattern = Path(pattern).name.strip("_")
    if re.fullmatch(r"sub-.*_task-.*_bold(\.\w+)*", pattern):
        pattern, name = pattern.partition(".")[0], name.partition(".")[0]
        name = _FORM_OF_A_RUN.sub(lambda part: part[0] * (f"_{part[1]}-" in pattern), name)
    else:
        pattern = re.sub(r"_(bold|events)(\.\w+)*$", "", pattern)
    return any(
        fnmatchcase(f"_{spell(name)}_", f"*_{spell(pattern)}_*")
        for spell in (str, lambda text: re.sub(r"run-0+(?=\d)", "run-", text))
    )


def bare(labels: Iterable[str], entity: str) -> tuple[str, ...]:
    """Labels without their prefix, each once."""
    return tuple(dict.fromkeys(name.strip(" /").removeprefix(f"{entity}-") for name in labels))


def read_filters(path: Path) -> Filters:
    """A filter file in fMRIPrep's form: {"bold": {"session": "01", "acquisition": null}}."""
    filters: Filters = {}
    for kind, query in read_json(path).items():
        if kind.lower() not in _KINDS + _FMRIPREP_KINDS or not isinstance(query, dict):
            remedy = f'Write it as {{"bold": {{"run": [1, 2]}}}}; the kinds are {listed(_KINDS)}'
            raise Problem(path, f"{kind!r} is not a filter for a kind of file", remedy).error()
        filters[kind.lower()] = {
            _short_name(name, path): values if isinstance(values, list) else [values]
            for name, values in query.items()
        }
    return filters


def _short_name(name: str, path: Path) -> str:
    short = _ENTITIES.get(name.lower(), name.lower())
    if short not in _ENTITIES.values():
        raise Problem(path, f"{name!r} is no entity", f"Use {', '.join(_ENTITIES)}").error()
    return short


def _passes(file: BidsFile, query: dict[str, list[Any]]) -> bool:
    fields = file.entities | {
        "datatype": file.path.parent.name,
        "suffix": file.suffix,
        "extension": file.extension.lstrip("."),
    }
    return all(
        any(_matches(name, fields.get(name), value) for value in values)
        for name, values in query.items()
    )


def _matches(name: str, actual: str | None, wanted: object) -> bool:
    if actual is None:
        return wanted in _NONE
    if wanted in _ANY:
        return True
    if isinstance(wanted, int | float) and actual.isdigit():
        return wanted == int(actual)
    value = str(wanted).strip().lstrip(".").removeprefix(f"{name}-")
    return key_of({name: value}) == key_of({name: actual})
