"""logs/config.toml: all that is needed to repeat a run, and to tell whether it is the same."""

import dataclasses
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from boldscout import __version__
from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.checksums import Checksums
from boldscout.errors import warn
from boldscout.inputs.study import Study
from boldscout.phrases import listed
from boldscout.workflows.flags import values
from boldscout.workflows.settings import CONFIG_FORMAT_VERSION, FLAGS, Settings

# These belong to one machine or one call, and change no result. They are recorded, not repeated.
_OF_THIS_CALL = (*(name for name, flag in FLAGS.items() if not flag.changes_results), "verbose")
_FILE_SETTINGS = [
    name for name, flag in FLAGS.items() if flag.read is values.input_file and flag.changes_results
]
_MOST_NAMED = 5


def versions() -> dict[str, str]:
    required = (line for line in metadata.requires("boldscout") or () if "extra ==" not in line)
    names = sorted(re.split(r"[^\w-]", line)[0] for line in required)
    own = {"boldscout": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in names}


def container() -> dict[str, str]:
    """The container that this runs in, as BIDS describes one; empty outside any."""
    image = os.environ.get("APPTAINER_NAME") or os.environ.get("SINGULARITY_NAME")
    tag = os.environ.get("BOLDSCOUT_IMAGE")
    if not (image or tag):
        return {}
    return {"Type": "singularity" if image else "docker", "Tag": str(tag or image)}


def source_checksums(settings: Settings, study: Study, checksums: Checksums) -> dict[str, str]:
    """Each file that is read, under a name that stays the same when the data moves."""

    def name(path: Path) -> str:
        if settings.derivatives and path.is_relative_to(settings.derivatives):
            return f"derivatives:{path.relative_to(settings.derivatives)}"
        return str(path.relative_to(study.root) if path.is_relative_to(study.root) else path.name)

    files = {name(path): path for path in study.source_files}
    files |= {f"{key}:": path for key in _FILE_SETTINGS if (path := getattr(settings, key))}
    return {key: checksums.of(files[key]) for key in sorted(files)}


def write_config(settings: Settings, study: Study, sources: dict[str, str]) -> Path:
    chosen = {
        name: str(value) if isinstance(value, Path) else value
        for name, value in dataclasses.asdict(settings).items()
        if value is not None
    }
    this_call = {name: chosen.pop(name) for name in _OF_THIS_CALL if name in chosen}
    this_call |= {"dataset_doi": study.doi} if study.doi else {}
    this_call |= {"container": container()} if container() else {}
    content = {
        "format_version": CONFIG_FORMAT_VERSION,
        "settings": chosen,
        "run": this_call | {"machine": platform.machine()},
        "versions": versions(),
        "sources": sources,
    }
    return write_text(settings.output_dir / "logs" / "config.toml", tomli_w.dumps(content))


def compare(record: dict[str, Any], sources: dict[str, str]) -> None:
    """Say where this run is not the one that a config file recorded."""
    then, now = record["versions"], versions()
    changed = [
        f"{name} {then[name]} → {now.get(name)}" for name in then if then[name] != now.get(name)
    ]
    if changed:
        warn(f"Versions differ from the recorded run, so results may too: {', '.join(changed)}.")
    then = record["sources"] or sources
    differences = {
        "changed": [name for name in sources if then.get(name, sources[name]) != sources[name]],
        "new": [name for name in sources if name not in then],
        "no longer read": [name for name in then if name not in sources],
    }
    for kind, names in differences.items():
        if names:
            warn(f"Inputs differ from the recorded run; {kind}: {listed(names, _MOST_NAMED)}.")
