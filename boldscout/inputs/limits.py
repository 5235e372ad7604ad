"""The largest input that boldscout accepts. docs/inputs.md lists the same numbers."""

from pathlib import Path

from boldscout.errors import Problem

VOXELS_PER_VOLUME = 2**28  #: a 256 mm cube at 0.5 mm has half as many
VOLUMES_PER_RUN = 50_000
VALUES_PER_IMAGE = 2**33  #: voxels × volumes; a 15-minute HCP run has an eighth as many
VALUES_PER_RAW_RUN = 2**31 - 1  #: it is corrected in memory; niimath joins no larger echoes
CONDITIONS_PER_TASK = 10_000
EVENTS_PER_RUN = 100_000
TEXT_BYTES = 2**28  #: of a table or JSON file


def check_limit(where: Path | str, count: int, limit: int, unit: str, remedy: str) -> None:
    """Refuse `count` of `unit` if that is past `limit`."""
    if count > limit:
        raise Problem(where, f"it has {count:,} {unit}; the limit is {limit:,}", remedy).error()
