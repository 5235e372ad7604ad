"""Nipype's typed ports, from the annotations of a step's function or of a settings class."""

from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from nipype.interfaces.base import File, traits

_SCALARS = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str, Path: File}


def alternatives(annotation: Any) -> tuple[Any, ...]:
    """The members of a union, or else the one type."""
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def trait_for(annotation: Any, **metadata: Any) -> Any:
    """A container is checked for its kind but not its items, which may be a study's events."""
    if len(members := alternatives(annotation)) > 1:
        kinds = (None if member is NoneType else trait_for(member) for member in members)
        return traits.Union(*kinds, **metadata)
    kind = get_origin(annotation) or annotation
    if kind is Literal:
        return traits.Enum(*get_args(annotation), **metadata)
    if kind in _SCALARS:
        return _SCALARS[kind](**metadata)
    if isinstance(kind, type) and kind is not Any:
        return traits.Instance(kind, **metadata)
    return traits.Any(**metadata)
