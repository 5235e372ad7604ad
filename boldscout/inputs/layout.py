"""The files of one dataset, and which sidecars and tables apply to each."""

import fcntl
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from boldscout.errors import InputError, Problem, warn
from boldscout.inputs.names import NIFTI, BidsFile, key_of
from boldscout.inputs.text import read_json, read_text

_NEVER_READ = re.compile(
    r"^/(code|derivatives|logs|models|sourcedata|stimuli|work)(/|$)"
    r"|/(beh|dwi|eeg|figures|ieeg|log|meg|micr|motion|mrs|nirs|perf|pet)$"
)
_DATABASE = "layout_index.sqlite"
#: Fields that boldscout reads, which it finds whatever their case.
_FIELDS = {
    name.lower(): name
    for name in (
        *("EchoTime", "EchoTime1", "EchoTime2", "EffectiveEchoSpacing", "IntendedFor"),
        *("PhaseEncodingDirection", "RepetitionTime", "SliceEncodingDirection", "SliceTiming"),
        *("SliceTimingCorrected", "StartTime", "TotalReadoutTime", "Units", "VolumeTiming"),
    )
}


class Layout:
    """An index of a dataset, or of its given subjects."""

    def __init__(
        self,
        root: Path,
        subjects: Sequence[str] = (),
        database_dir: Path | None = None,
        *,
        allow_unfetched: bool = False,
    ) -> None:
        """With `allow_unfetched`, a sidecar that DataLad has not fetched counts as empty."""
        self.root, self._allow_unfetched = root, allow_unfetched
        self.opened: set[Path] = set()  #: the sidecars that were read
        paths = _saved_index(root, database_dir) if database_dir else _walk(root, subjects)
        self._files: dict[str, list[BidsFile]] = defaultdict(list)
        self._in_folder: dict[tuple[tuple[str, ...], str, str], list[BidsFile]] = defaultdict(list)
        self._metadata: dict[BidsFile, dict[str, Any]] = {}
        self._keys: dict[BidsFile, set[tuple[str, str]]] = {}
        self._json: dict[Path, dict[str, Any]] = {}
        for file in (
            BidsFile.parse(path, root) for path in sorted(paths, key=lambda path: path.parts)
        ):
            self._files[file.suffix].append(file)
            self._keys[file] = set(key_of(file.entities))
            self._in_folder[file.folder, file.suffix, file.extension].append(file)

    def find(self, suffix: str, extensions: Sequence[str]) -> list[BidsFile]:
        """The files of a kind that belong to a subject."""
        return [
            file
            for file in self._files[suffix]
            if file.extension in extensions and "sub" in file.entities
        ]

    def find_raw(self, suffix: str, extensions: Sequence[str]) -> list[BidsFile]:
        """As `find`, but only in subjects' folders and not listed in .bidsignore."""
        ignore_file = self.root / ".bidsignore"
        lines = read_text(ignore_file).splitlines() if ignore_file.is_file() else []
        ignored = GitIgnoreSpec.from_lines(line.strip() for line in lines)
        return [
            file
            for file in self.find(suffix, extensions)
            if file.folder and file.folder[0].startswith("sub-")
            if not ignored.match_file("/".join([*file.folder, file.path.name]))
        ]

    def beside(self, file: BidsFile, suffix: str, extensions: Sequence[str]) -> list[BidsFile]:
        """The files of a kind in the same folder as `file`."""
        return [other for end in extensions for other in self._in_folder[file.folder, suffix, end]]

    def nearest(self, file: BidsFile, suffix: str, extension: str) -> Path | None:
        """The one table that applies to `file`: unlike sidecars, tables are not merged."""
        ranks = self._inherited(file, suffix, extension)
        if ranks and len(ranks[-1]) > 1:
            raise _rivals(file, ranks[-1], "apply to it").error()
        return ranks[-1][0] if ranks else None

    def metadata(self, file: BidsFile) -> dict[str, Any]:
        """The fields of every sidecar that applies to `file`."""
        if file not in self._metadata:
            self._metadata[file] = self._merge_sidecars(file)
        return self._metadata[file]

    def levels(self, events: Path) -> dict[str, dict[str, str]]:
        """For each column, in lower case, the Levels in the sidecars of an events table."""
        levels = {}
        ranks = self._inherited(BidsFile.parse(events, self.root), "events", ".json")
        for path in (path for equals in ranks for path in equals):
            try:
                columns = read_json(path)
            except InputError as error:
                warn(f"{error} Going on without it.")
                continue
            for column, about in columns.items():
                given = (
                    about.get("Levels", about.get("levels")) if isinstance(about, dict) else None
                )
                if isinstance(given, dict):
                    levels[column.lower()] = {
                        code: str(text.get("Description", "") if isinstance(text, dict) else text)
                        for code, text in given.items()
                    }
        return levels

    def _merge_sidecars(self, file: BidsFile) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for equals in self._inherited(file, file.suffix, ".json"):
            given: dict[str, Any] = {}
            for name, value in (item for path in equals for item in self._sidecar(path).items()):
                if name in given and given[name] != value:
                    raise _rivals(file, equals, f"apply to it, and differ in {name}").error()
                given[name] = value
            fields |= given
        return fields

    def description(self) -> dict[str, Any]:
        """dataset_description.json, on which no result depends."""
        path = self.root / "dataset_description.json"
        try:
            content = read_json(path)
        except InputError as error:
            warn(f"{error} Going on without it.")
            return {}
        self.opened.add(path)
        return content

    def _inherited(self, file: BidsFile, suffix: str, extension: str) -> list[list[Path]]:
        """The files that apply by BIDS's inheritance principle, in ranks, the nearest last."""
        entities = set(key_of(file.entities))
        ranks = defaultdict(list)
        for depth in range(len(file.folder) + 1):
            for other in self._in_folder[file.folder[:depth], suffix, extension]:
                if entities >= self._keys[other] and not self._is_of_another_space(other, file):
                    ranks[depth, len(other.entities)].append(other.path)
        return [ranks[rank] for rank in sorted(ranks)]

    def _is_of_another_space(self, sidecar: BidsFile, file: BidsFile) -> bool:
        """fMRIPrep's image in the scanner's space names none, but its sidecar is its own alone."""
        if "space" not in file.entities or "space" in sidecar.entities:
            return False
        images = self.beside(sidecar, sidecar.suffix, NIFTI) if sidecar.extension == ".json" else []
        return any(image.entities == sidecar.entities for image in images)

    def _sidecar(self, path: Path) -> dict[str, Any]:
        if self._allow_unfetched and path not in self._json and not path.exists():
            warn(f"{path}: not fetched, so the plan does without it. A run needs `datalad get`.")
            self._json[path] = {}
        if path not in self._json:
            fields = read_json(path).items()
            self._json[path] = {_FIELDS.get(name.lower(), name): value for name, value in fields}
            self.opened.add(path)
        return self._json[path]


def _rivals(file: BidsFile, paths: list[Path], verb: str) -> Problem:
    return Problem(file.path, f"{' and '.join(p.name for p in paths)} {verb}", "Keep one of them")


def _walk(root: Path, subjects: Sequence[str]) -> list[Path]:
    """The files that pybids would index, without the database that takes most of its time."""
    wanted = "|".join(map(re.escape, subjects))
    others = re.compile(rf"sub-(?!({wanted})([_.]|$))" if subjects else r"(?!)")

    def refuse(error: OSError) -> None:
        cause = f"it cannot be indexed ({error.strerror})"
        raise Problem(error.filename, cause, "Check its permissions").error()

    paths = []
    for folder, children, names in os.walk(root, onerror=refuse, followlinks=True):
        parent = Path(folder)
        below = "".join(f"/{part}" for part in parent.relative_to(root).parts)
        children[:], names = (
            [
                name
                for name in entries
                if not (
                    name[0] == "." or others.match(name) or _NEVER_READ.search(f"{below}/{name}")
                )
            ]
            for entries in (children, names)
        )
        paths += [parent / name for name in names]
    return paths


def _index(root: Path, database_dir: Path) -> list[Path]:
    # Imported here, because pybids is slow to import and few runs need it.
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    # pybids's own reading of sidecars is most of its time, and stops at a byte-order mark.
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[_NEVER_READ])
    try:
        layout = BIDSLayout(
            root, validate=False, config=["bids"], indexer=indexer, database_path=database_dir
        )
    except (OSError, AttributeError) as error:
        remedy = "Check its permissions, and that dataset_description.json holds a JSON object"
        raise Problem(root, f"it cannot be indexed ({error})", remedy).error() from None
    return [Path(path) for path in layout.get(return_type="filename")]


def _saved_index(root: Path, database_dir: Path) -> list[Path]:
    """The index in `database_dir`, made first if it is missing, stale or of another dataset."""
    if (paths := _load_index(root, database_dir)) is not None:
        return paths
    from sqlalchemy.exc import OperationalError

    try:
        database_dir.mkdir(parents=True, exist_ok=True)
        with (database_dir / "index.lock").open("a") as lock:
            # Lustre may have no locks. Jobs then repeat the work, but each saves it whole.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if (paths := _load_index(root, database_dir)) is None:
                with tempfile.TemporaryDirectory(dir=database_dir) as scratch:
                    paths = _index(root, Path(scratch))
                    (Path(scratch) / _DATABASE).replace(database_dir / _DATABASE)
        return paths
    except OSError as error:
        cause = error.strerror
    except OperationalError as error:  # SQLite needs locks of its own
        cause = str(error.orig)
    warn(f"{database_dir}: the index cannot be saved there ({cause}).")
    return _walk(root, ())


def _load_index(root: Path, database_dir: Path) -> list[Path] | None:
    database = database_dir / _DATABASE
    if not database.is_file() or database.stat().st_mtime_ns <= _last_change(root):
        return None
    from bids.layout import BIDSLayout
    from sqlalchemy.exc import SQLAlchemyError

    try:
        layout = BIDSLayout(validate=False, database_path=database_dir)
        paths = [Path(path) for path in layout.get(return_type="filename")]
    except (SQLAlchemyError, ValueError):
        return None
    return paths if Path(layout.root) == root else None


def _last_change(root: Path) -> int:
    """When a file was last added, removed or renamed."""
    times = []
    for folder, children, _ in os.walk(root, followlinks=True):
        times.append(Path(folder).stat().st_mtime_ns)
        if folder == str(root):
            children[:] = [name for name in children if name.startswith(("sub-", "node-"))]
    return max(times)
