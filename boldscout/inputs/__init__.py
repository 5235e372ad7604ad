"""Find, check and read a study."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from boldscout.inputs.reader import read_study

__all__ = ["read_study"]


def __getattr__(name: str) -> Any:
    # Imported on first use: workers need `inputs.study` and `inputs.images`, not the reader.
    if name == "read_study":
        from boldscout.inputs.reader import read_study

        return read_study
    raise AttributeError(f"module 'boldscout.inputs' has no attribute {name!r}")
