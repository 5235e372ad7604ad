"""From raw runs to runs on one grid. `to_template` is public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from boldscout.preprocess.normalisation import to_template

__all__ = ["to_template"]


def __getattr__(name: str) -> Any:
    """Imported on first use, since most of this package's modules have no need of it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from boldscout.preprocess import normalisation

    return getattr(normalisation, name)
