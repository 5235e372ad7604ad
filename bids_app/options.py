"""From what was typed, a config file and the machine to one checked `Settings`."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from boldscout.bids_app.config_file import Config, read_config
from boldscout.bids_app.flags import FLAGS
from boldscout.bids_app.parser import build_parser
from boldscout.errors import Problem, raise_together
from boldscout.workflows.settings import Settings

_POSITIONALS = ("bids_dir", "output_dir", "analysis_level")
_MOST_THREADS_BY_DEFAULT = 8


def parse(argv: Sequence[str]) -> tuple[Settings, Config | None]:
    repeats = any(word.partition("=")[0] == "--config-file" for word in argv)
    typed = vars(build_parser(positionals_required=not repeats).parse_args(argv))
    typed = {name: value for name, value in typed.items() if value is not None}
    config = read_config(typed.pop("config_file")) if repeats else None
    chosen = (config.settings_for(typed.get("bids_dir")) if config else {}) | typed
    if config and (missing := [name for name in _POSITIONALS if name not in chosen]):
        remedy = "Give BIDS_DIR, OUTPUT_DIR and the level on the command line"
        raise Problem(config.path, f"does not set {missing[0]}", remedy).error()
    for name, value in chosen.items():
        if isinstance(value, list):
            chosen[name] = tuple(value if name == "seed_coordinate" else dict.fromkeys(value))
    settings = Settings(**(chosen | _resources(chosen)))
    raise_together(_problems(settings))
    return settings, config


def _resources(chosen: dict[str, Any]) -> dict[str, Any]:
    granted = granted_cpus()
    nprocs = min(chosen.get("nprocs", granted), granted)
    threads = chosen.get("omp_nthreads", min(nprocs, _MOST_THREADS_BY_DEFAULT))
    return {
        "nprocs": nprocs,
        # A scheduler's jobs run on other machines, which may have more CPUs than this one.
        "omp_nthreads": threads if "use_plugin" in chosen else min(threads, nprocs),
        "mem": chosen.get("mem") or _granted_gigabytes(),
    }


def granted_cpus() -> int:
    """The fewest that the CPU affinity, a container's quota or a scheduler allows."""
    from joblib import cpu_count

    names = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "PBS_NUM_PPN", "NCPUS")
    limits = [int(value) for name in names if (value := os.environ.get(name, "")).isdigit()]
    return max(1, min([int(cpu_count()), *limits]))


def _granted_gigabytes() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        file = Path("/sys/fs/cgroup", name)
        if os.access(file, os.R_OK):
            limits += map(int, re.findall(r"\d+", file.read_text()))
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) << 20)
    return 0.9 * min(limits) / 2**30


def _problems(settings: Settings) -> Iterator[Problem]:
    for name in ("mask", "exclude_mask", "systems_model", "bids_filter_file", "use_plugin"):
        if (file := getattr(settings, name)) and not file.is_file():
            yield Problem(file, "is not a file", f"Check the path given to {FLAGS[name].name}")
    for name in ("output_dir", "work_dir", "bids_database_dir"):
        if folder := getattr(settings, name):
            yield from _unfit_to_write_in(folder, settings)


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
