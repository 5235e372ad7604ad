"""Labels that people spell in several ways: conditions, categories and groups."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

from boldscout.errors import warn
from boldscout.phrases import listed

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
#: Between words. A hyphen before a digit may be a sign, and a mark after one may part two numbers.
_SEPARATOR = re.compile(r"(?<=[^\W\d])([\s_]+|-(?=[^\W\d]))")


def one_spelling(names: Iterable[str], where: str) -> dict[str, str]:
    """Each name, and the name to use for it: of equal numbers, such as 1 and 1.0, the shortest."""
    spellings = defaultdict(list)
    for name in sorted(set(names), key=lambda name: (len(name), name)):
        spellings[Decimal(name) if _NUMBER.fullmatch(name) else name].append(name)
    if merged := [_together(same) for same in spellings.values() if len(same) > 1]:
        warn(f"{where}: {listed(merged, 3)} are equal numbers, and count as one label.")
    return {name: same[0] for same in spellings.values() for name in same}


def warn_of_lookalikes(names: Iterable[str], where: str) -> None:
    """Names such as `Left hand` and `left_hand.` stay apart, but are more likely a slip."""
    alike = defaultdict(list)
    for name in sorted(set(names)):
        folded = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        number = _NUMBER.fullmatch(folded.replace(",", ".").replace("−", "-"))
        alike[Decimal(number[0]) if number else _SEPARATOR.sub("", folded)].append(name)
    if pairs := [_together(same) for same in alike.values() if len(same) > 1]:
        warn(f"{where}: {listed(pairs, 3)} are kept apart. If they are one, spell them alike.")


def _together(names: list[str]) -> str:
    return " and ".join(map(repr, names))
