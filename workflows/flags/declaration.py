"""A flag is declared once, as a field of a settings class. All else about it is derived."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, dataclass_transform

from boldscout.workflows.flags import values

T = TypeVar("T")


@dataclass(frozen=True)
class Flag:
    """A default of False makes a switch, and a tuple makes a flag that takes several values."""

    default: Any
    help: str
    metavar: str | None = None
    read: Callable[[str], Any] = str
    choices: tuple[str, ...] | None = None
    aliases: str = ""  #: other spellings, separated by spaces
    keeps_repeats: bool = False  #: among several values, as coordinates need
    needs_runs: bool = False  #: it has no use with effect maps
    changes_results: bool = True  #: if not, config.toml records it but a rerun ignores it
    field: str = ""  #: set by `flag_group`, like the title
    title: str = ""

    @property
    def name(self) -> str:
        return f"--{self.field.replace('_', '-')}"

    @property
    def spellings(self) -> list[str]:
        return [self.name, *self.aliases.split()]

    @property
    def is_switch(self) -> bool:
        return self.default is False

    @property
    def takes_several(self) -> bool:
        return isinstance(self.default, tuple)

    @property
    def is_path(self) -> bool:
        return self.read in (values.input_file, values.input_folder, values.output_folder)


#: `Flag`, typed so that it can stand as the default of a field of any type.
flag: Callable[..., Any] = Flag


@dataclass_transform(frozen_default=True, kw_only_default=True)
def flag_group(title: str) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass, whose flags `--help` lists under `title`."""

    def declare(kind: type[T]) -> type[T]:
        for name, value in list(vars(kind).items()):
            if isinstance(value, Flag):
                setattr(kind, name, field_for(replace(value, field=name, title=title)))
        return dataclass(frozen=True, kw_only=True)(kind)

    return declare


def field_for(declared: Flag) -> Any:
    return dataclasses.field(default=declared.default, metadata={"flag": declared})


def flags_of(kind: Any) -> dict[str, Flag]:
    """The flags of a settings class, by the names of their fields."""
    fields = dataclasses.fields(kind)
    return {field.name: field.metadata["flag"] for field in fields if "flag" in field.metadata}
