"""Numbers such as -999, which people and programs write where they have no measurement."""

from collections.abc import Iterable

from boldscout.errors import warn
from boldscout.phrases import listed

_CODES = frozenset({-99, -999, -9999, -99999, 999, 9999, 99999})
_LEAST_DISTANCE = 3  #: of a code from the other values, in multiples of their range


def find_missing_codes(numbers: Iterable[float | None], where: str) -> set[float]:
    """The usual codes among `numbers` that lie too far from the others to be measurements."""
    values = {number for number in numbers if number is not None}
    if len(others := values - _CODES) < 2:
        return set()
    low, high = min(others), max(others)
    margin = _LEAST_DISTANCE * (high - low)
    codes = {code for code in values - others if not low - margin <= code <= high + margin}
    if codes:
        warn(
            f"{where}: {listed(f'{code:g}' for code in sorted(codes))} lies far from the other "
            "values, and is taken as a code for n/a."
        )
    return codes
