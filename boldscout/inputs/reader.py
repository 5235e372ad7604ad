"""From a folder and the user's choices to a checked `Study`."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from boldscout.errors import Problem
from boldscout.inputs import effect_maps, fmriprep, raw
from boldscout.inputs.assembly import Assembler, DesignCheck
from boldscout.inputs.confounds import check_for_raw_runs
from boldscout.inputs.findings import Findings, gathering
from boldscout.inputs.images import open_image
from boldscout.inputs.layout import Layout
from boldscout.inputs.names import BidsFile
from boldscout.inputs.participants import read_participants
from boldscout.inputs.request import Request, bare, read_filters
from boldscout.inputs.runs import FoundRun
from boldscout.inputs.stats_model import read_stats_model
from boldscout.inputs.study import Participant, Study, Task
from boldscout.inputs.task_events import EventFiles
from boldscout.inputs.tasks import Gathered, gather_tasks
from boldscout.inputs.validation import validate
from boldscout.phrases import listed

_STAGES = 3  # that each run passes: its sidecars and image, its events, and its design


def read_study(
    bids_dir: Path | str,
    *,
    participant_label: Sequence[str] = (),
    session_label: Sequence[str] = (),
    task_id: Sequence[str] = (),
    bids_filter_file: Path | None = None,
    derivatives: Path | None = None,
    space: str | None = None,
    skip_bids_validation: bool = False,
    bids_database_dir: Path | None = None,
    condition_column: str = "trial_type",
    category_column: str | None = None,
    exclude_conditions: Sequence[str] = (),
    confounds: Sequence[str] = ("motion",),
    ignore: Sequence[str] = (),
    needs_events: bool = True,
    keep_rest: bool = False,
    min_conditions: int = 1,
    open_images: bool = True,
    exclude_runs: Sequence[str] = (),
    join_tasks: bool = False,
    shared_baseline: bool = False,
    select_events: Sequence[str] = (),
    nuisance_conditions: Sequence[str] = (),
    min_repeats: int = 1,
    modulators: Sequence[str] = (),
    model: Path | str | None = None,
    check_design: DesignCheck | None = None,
    progress: Callable[[int, float], None] | None = None,
    while_validating: Callable[[], None] | None = None,
) -> Study:
    """Find and check a raw study, its fMRIPrep derivatives, or a dataset of effect maps.

    Parameters
    ----------
    bids_dir : path
        The dataset. The keywords that are not listed here are the flags of the same name.
    needs_events, min_conditions : bool, int
        Whether a task needs events, and of how many conditions. One that lacks them, among tasks
        that do not, is left out with a warning.
    keep_rest : bool
        Keep such tasks instead, for the analyses that need no events.
    open_images : bool
        If false, neither images nor confounds are opened.
    check_design : callable, optional
        Gives the problems of a participant's design, beyond events that coincide.
    progress : callable, optional
        Is told the number of raw runs, and the share of the reading that is done.
    while_validating : callable, optional
        Is called while the BIDS validator runs, if it does.

    Returns
    -------
    Study
        Paths and events; no image data.

    Raises
    ------
    InputError
        One, which lists every problem found.
    """
    with gathering() as findings:
        root = _folder(bids_dir, "BIDS_DIR")
        request = Request(
            subjects=bare(participant_label, "sub"),
            sessions=bare(session_label, "ses"),
            tasks=bare(task_id, "task"),
            filters=read_filters(Path(bids_filter_file)) if bids_filter_file else {},
            space=space,
            condition_column=condition_column,
            category_column=category_column,
            exclude_conditions=_composed(exclude_conditions),
            confounds=tuple(confounds),
            ignore=tuple(ignore),
            needs_events=needs_events,
            keep_rest=keep_rest,
            min_conditions=min_conditions,
            open_images=open_images,
            exclude_runs=tuple(exclude_runs),
            join_tasks=join_tasks,
            shared_baseline=shared_baseline,
            select_events=_composed(select_events),
            nuisance_conditions=_composed(nuisance_conditions),
            min_repeats=min_repeats,
            modulators=_composed(modulators),
            model=read_stats_model(Path(model)) if model else None,
        )
        _check_model(request)
        reader = _Reader(root, bids_database_dir, request, findings, check_design, progress)
        tasks = reader.read_tasks(derivatives)
        if reader.raw_files and not skip_bids_validation:
            subjects = {file.folder[0].removeprefix("sub-") for file in reader.raw_files}
            validate(
                root, subjects, {file.path for file in reader.raw_files}, findings, while_validating
            )
        return reader.study(tasks)


class _Reader:
    def __init__(
        self,
        root: Path,
        database_dir: Path | None,
        request: Request,
        findings: Findings,
        check_design: DesignCheck | None,
        progress: Callable[[int, float], None] | None,
    ) -> None:
        self._request, self._findings = replace(request, advance=self._advance), findings
        self._layout = self._index(root, database_dir)
        self._assembler = Assembler(EventFiles(self._layout.levels), check_design)
        self._gathered = Gathered([])
        self._progress, self._n_passed = progress, 0
        self._sources: set[Path] = set()
        self.raw_files: list[BidsFile] = []  #: the raw BOLD images that were selected

    def read_tasks(self, derivatives: Path | None) -> list[Task]:
        layout, request = self._layout, self._request
        preprocessed, maps = fmriprep.bold_files(layout), effect_maps.map_files(layout)
        bold = [] if preprocessed else raw.bold_files(layout)
        if bold:
            self.raw_files = request.select(bold, "bold", self._findings)
            if not self.raw_files:
                return []
        if derivatives:
            root = fmriprep.locate(_folder(derivatives, "--derivatives"))
            return self._preprocessed_tasks(self._index(root))
        if bold:
            return self._raw_tasks()
        if preprocessed and not (maps and request.needs_events):
            return self._preprocessed_tasks(layout)
        if maps:
            return self._effect_tasks(maps)
        raise _nothing_to_read(layout.root, request.subjects).error()

    def study(self, tasks: list[Task]) -> Study:
        root, description = self._layout.root, self._layout.description()
        if (root / "participants.tsv").exists():
            subjects = {person.subject for task in tasks for person in task.participants}
            rows = read_participants(root / "participants.tsv", subjects)
            self._sources.add(root / "participants.tsv")
            tasks = [_with_attributes(task, rows) for task in tasks]
        sources = self._sources | self._layout.opened
        sources.update(
            path for task in tasks for person in task.participants for path in _files(person)
        )
        name, doi = (
            " ".join(str(description.get(key) or "").split()) for key in ("Name", "DatasetDOI")
        )
        doi = "" if doi == "n/a" else doi
        return Study(
            root,
            name or root.name,
            doi or None,
            tuple(tasks),
            tuple(sorted(sources, key=lambda path: path.parts)),
            self._gathered.advice,
            self._gathered.alternatives,
        )

    def _index(self, root: Path, database_dir: Path | None = None) -> Layout:
        subjects = _present(root, self._request.subjects)
        return Layout(root, subjects, database_dir, allow_unfetched=not self._request.open_images)

    def _advance(self, n_runs: int) -> None:
        self._n_passed += n_runs
        if self._progress and (total := len(self.raw_files)):
            self._progress(total, min(self._n_passed / (_STAGES * total), 1))

    def _raw_tasks(self) -> list[Task]:
        runs = raw.find_runs(self._layout, self.raw_files, self._request)
        anatomy = raw.find_anatomy(self._layout, self._request)
        subjects = dict.fromkeys(run.entities["sub"] for run in runs)
        in_template = bool(self._request.space) or any(anatomy[label] for label in subjects)
        with self._findings.noting():
            check_for_raw_runs(self._request.confounds, in_template)
        if self._request.open_images:
            for path in (path for subject in subjects for path in anatomy[subject]):
                with self._findings.noting():
                    open_image(path)
        return [
            _with_people(task, [replace(p, anatomy=anatomy[p.subject]) for p in task.participants])
            for task in self._with_events(runs)
        ]

    def _preprocessed_tasks(self, derived: Layout) -> list[Task]:
        request, findings = self._request, self._findings
        if not (files := fmriprep.bold_files(derived)):
            cause = "it holds no preprocessed run (*_desc-preproc_bold.nii.gz, CIFTI or GIFTI)"
            cause += f" of sub-{listed(request.subjects)}" if request.subjects else ""
            raise Problem(derived.root, cause, "Give --derivatives fMRIPrep's output").error()
        if not self.raw_files:
            files = request.select(files, "bold", findings)
        runs = fmriprep.find_runs(self._layout, self.raw_files, derived, files, request)
        self._sources |= derived.opened
        without_events = runs and not any(run.events_file for run in runs)
        if derived is self._layout and request.needs_events and without_events:
            remedy = "Give the raw study as BIDS_DIR, and this folder as --derivatives"
            raise Problem(derived.root, "it holds preprocessed runs but no events", remedy).error()
        space = fmriprep.space_of_runs(runs, derived.root)
        return [
            _with_people(task, [replace(person, space=space) for person in task.participants])
            for task in self._with_events(runs)
        ]

    def _effect_tasks(self, maps: list[BidsFile]) -> list[Task]:
        if not self._request.needs_events:
            cause = "it holds effect maps, but networks are found in time series"
            remedy = "Give the study's BOLD runs, or choose another --analysis"
            raise Problem(self._layout.root, cause, remedy).error()
        if self._request.model:
            cause = "it holds effect maps, but --model describes the design of time series"
            raise Problem(self._layout.root, cause, "Use --contrast instead").error()
        maps = self._request.select(maps, "statmap", self._findings)
        self._gathered = effect_maps.gather_tasks(self._layout, maps, self._request, self._findings)
        return self._gathered.tasks

    def _with_events(self, runs: list[FoundRun]) -> list[Task]:
        self._sources.update(run.events_file for run in runs if run.events_file)
        self._gathered = gather_tasks(runs, self._assembler, self._request, self._findings)
        return self._gathered.tasks


def _composed(words: Sequence[str]) -> tuple[str, ...]:
    """With accents as `read_text` gives them."""
    return tuple(unicodedata.normalize("NFC", word) for word in words)


def _check_model(request: Request) -> None:
    if request.model is None:
        return
    rivals = {
        "--condition-column": request.condition_column != Request.condition_column,
        "--category-column": request.category_column,
        "--select-events": request.select_events,
        "--modulators": request.modulators,
    }
    if given := [flag for flag, is_given in rivals.items() if is_given]:
        cause = f"it defines the conditions, so {listed(given)} cannot be used with it"
        raise Problem(request.model.path, cause, "Say that in the model, or drop --model").error()
    request.model.warn_of_other_nodes()


def _folder(path: Path | str, name: str) -> Path:
    folder = Path(path).expanduser().resolve()
    if not folder.is_dir():
        cause = "it is a file, not a folder" if folder.exists() else "the folder does not exist"
        remedy = f"Check {name}; in a container, check that the folder is mounted"
        raise Problem(folder, cause, remedy).error()
    return folder


def _present(root: Path, subjects: tuple[str, ...]) -> tuple[str, ...]:
    """The subjects to index: all, if one has no folder, so that the error can list the others."""
    return subjects if all((root / f"sub-{label}").is_dir() for label in subjects) else ()


def _nothing_to_read(root: Path, subjects: tuple[str, ...]) -> Problem:
    whose = f" for sub-{listed(subjects)}" if subjects else ""
    cause = (
        f"it holds no BOLD runs (sub-*/func/*_bold.nii.gz){whose}, "
        "and no effect maps (*_contrast-*_stat-effect_statmap.nii.gz)"
    )
    return Problem(root, cause, "Give the top folder of a BIDS dataset, which holds sub-* folders")


def _with_people(task: Task, people: list[Participant]) -> Task:
    return replace(task, participants=tuple(people))


def _with_attributes(task: Task, rows: dict[str, dict[str, str]]) -> Task:
    people = [
        replace(person, attributes=rows.get(person.subject, {})) for person in task.participants
    ]
    return _with_people(task, people)


def _files(person: Participant) -> Iterator[Path]:
    yield from person.anatomy
    yield from (path for effect in person.effect_maps for path in (effect.image, *effect.parts))
    for run in person.runs:
        yield from filter(None, (*run.images, run.confounds, run.brain_mask))
        if run.fieldmap:
            yield from filter(None, (*run.fieldmap.images, run.fieldmap.magnitude))
