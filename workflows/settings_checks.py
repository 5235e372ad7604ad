"""From values given on a command line, in a config file or in Python, to one checked `Settings`."""

import difflib
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from boldscout.errors import InputError, Problem, raise_together
from boldscout.inputs.stats_model import read_stats_model
from boldscout.workflows.engine.resources import granted_cpus, granted_gigabytes
from boldscout.workflows.flags import values
from boldscout.workflows.flags.common import LEVELS
from boldscout.workflows.flags.declaration import Flag
from boldscout.workflows.settings import FLAGS, Settings

_MOST_THREADS_BY_DEFAULT = 8
_KEYS = FLAGS | {
    "bids_dir": Flag(None, "", read=values.input_folder),
    "output_dir": Flag(None, "", read=values.output_folder),
    "analysis_level": Flag(None, "", choices=LEVELS),
}


def read_setting(name: str, value: Any, folder: Path) -> Any:
    """Read a value as its flag would read the same text. A relative path counts from `folder`."""
    if name not in _KEYS:
        near = difflib.get_close_matches(name, _KEYS, n=1)
        raise InputError("no such setting" + (f" (did you mean {near[0]}?)" if near else ""))
    flag = _KEYS[name]
    if flag.is_switch:
        if not isinstance(value, bool):
            raise InputError(f"{value!r} is not true or false, without quotes")
        return value
    if flag.takes_several:
        items = value if isinstance(value, list | tuple) else [value]
        return [_read_value(flag, item, folder) for item in items]
    return _read_value(flag, value, folder)


def read_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Read settings that were given in Python, where None leaves a setting at its default."""
    chosen, problems = {}, []
    for name, value in keywords.items():
        try:
            if value is not None or name not in _KEYS:
                chosen[name] = read_setting(name, value, Path.cwd())
        except InputError as error:
            problems.append(InputError(f"{name}: {error}. See boldscout --help."))
    raise_together(problems)
    return chosen


def checked_settings(chosen: Mapping[str, Any]) -> Settings:
    """Complete values that have been read with this machine's resources, and check their paths."""
    several = {
        name: tuple(value if FLAGS[name].keeps_repeats else dict.fromkeys(value))
        for name, value in chosen.items()
        if isinstance(value, list)
    }
    settings = Settings(**{**chosen, **several, **_resources(chosen)})
    raise_together(_problems(settings))
    return _with_model(settings, chosen)


def _with_model(settings: Settings, given: Collection[str]) -> Settings:
    """With what --model says of the HRF, drift and confounds, in place of the defaults.

    A flag that was given holds, and its confounds are added to the model's.
    """
    if settings.model is None:
        return settings
    model = read_stats_model(settings.model)
    asked = settings.confounds if "confounds" in given else ()
    if asked != ("none",):
        confounds = tuple(dict.fromkeys([*model.confounds, *asked]))
        settings = replace(settings, confounds=confounds or ("none",))
    if "hrf_model" not in given:
        settings = replace(settings, hrf_model="canonical")
    if "high_pass" not in given and model.high_pass is not None:
        settings = replace(settings, high_pass=model.high_pass)
    return settings


def _read_value(flag: Flag, value: Any, folder: Path) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | Real | os.PathLike):
        raise InputError(f"{value!r} is not one number or text")
    if flag.choices and value not in flag.choices:
        raise InputError(f"{value!r} is not one of {', '.join(flag.choices)}")
    return flag.read(str(folder / Path(str(value)).expanduser() if flag.is_path else value))


def _resources(chosen: Mapping[str, Any]) -> dict[str, Any]:
    granted = granted_cpus()
    nprocs = min(chosen.get("nprocs", granted), granted)
    threads = chosen.get("omp_nthreads", min(nprocs, _MOST_THREADS_BY_DEFAULT))
    return {
        "nprocs": nprocs,
        # A scheduler's jobs run on other machines, which may have more CPUs than this one.
        "omp_nthreads": threads if "use_plugin" in chosen else min(threads, nprocs),
        "mem": chosen.get("mem") or granted_gigabytes(),
    }


def _problems(settings: Settings) -> Iterator[Problem]:
    for name, flag in _KEYS.items():
        if (path := getattr(settings, name)) is None:
            continue
        if flag.read is values.input_file and not path.is_file():
            yield Problem(path, "is not a file", f"Check the path given to {flag.name}")
        elif flag.read is values.output_folder:
            yield from _unfit_to_write_in(path, settings)


def _unfit_to_write_in(folder: Path, settings: Settings) -> Iterator[Problem]:
    study, derivatives = settings.bids_dir, settings.derivatives
    remedy = f"Choose another folder, such as {study / 'derivatives' / 'boldscout'}"
    in_study = folder.is_relative_to(study) and not folder.is_relative_to(study / "derivatives")
    existing = next(parent for parent in (folder, *folder.parents) if os.path.lexists(parent))
    if in_study or (derivatives and folder.is_relative_to(derivatives)):
        relation = "is" if folder in (study, derivatives) else "is inside"
        yield Problem(folder, f"{relation} the input dataset, which is never written to", remedy)
    elif not existing.is_dir():
        yield Problem(existing, "is a file, not a folder", "Choose another folder")
    elif not settings.dry_run and not os.access(existing, os.W_OK | os.X_OK):
        yield Problem(folder, "cannot be written to", "Choose another folder, or allow writing")
