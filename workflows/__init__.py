"""All that knows of Nipype, flags or file names: the engine, the stages and the analyses."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from boldscout.workflows.nested import init_boldscout_wf

__all__ = ["init_boldscout_wf"]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that `boldscout --help` does not wait for Nipype."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from boldscout.workflows import nested

    return getattr(nested, name)
