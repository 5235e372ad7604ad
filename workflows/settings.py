"""Everything a run can be told, as one frozen value. Each field is the flag of the same name."""

from dataclasses import make_dataclass
from typing import Any, get_type_hints

from boldscout.workflows.flags.common import RunSettings
from boldscout.workflows.flags.declaration import Flag, field_for, flag, flag_group, flags_of
from boldscout.workflows.registry import ANALYSES

CONFIG_FORMAT_VERSION = 1


def _flags_of_analyses() -> Any:
    """A dataclass with each flag that any analysis adds to those of every run."""
    common = flags_of(RunSettings)
    fields: dict[str, tuple[Any, Flag]] = {}
    for analysis in ANALYSES.values():
        types = get_type_hints(analysis.settings)
        for name, declared in flags_of(analysis.settings).items():
            if (
                name not in common
                and fields.setdefault(name, (types[name], declared))[1] != declared
            ):
                raise TypeError(
                    f"Two analyses declare {declared.name}; share it in flags/shared.py"
                )
    members = [(name, kind, field_for(declared)) for name, (kind, declared) in fields.items()]
    return make_dataclass("AnalysisSettings", members, frozen=True, kw_only=True)


_AnalysisSettings: Any = _flags_of_analyses()


@flag_group("What to run")
class Settings(_AnalysisSettings, RunSettings):  # type: ignore[misc]
    analysis: tuple[str, ...] = flag(RunSettings.analysis, "the analyses", choices=tuple(ANALYSES))


FLAGS = flags_of(Settings)


def flags_by_title() -> dict[str, list[Flag]]:
    """In the order of --help, where the flags that change no result come last."""
    groups: dict[str, list[Flag]] = {}
    for declared in FLAGS.values():
        groups.setdefault(declared.title, []).append(declared)
    return dict(sorted(groups.items(), key=lambda g: not any(f.changes_results for f in g[1])))
