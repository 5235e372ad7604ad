"""Counts and lists, as messages put them."""

from collections.abc import Iterable


def listed(names: Iterable[object], most: int = 12) -> str:
    """The first few of `names`, and how many more there are."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def quoted(names: Iterable[str], most: int = 12) -> str:
    """As `listed`, for names that may hold spaces or commas."""
    return listed(map(repr, names), most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
