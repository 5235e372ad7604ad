from collections.abc import Sequence

from boldscout.arrays import Floats, Integers

def table_gaps() -> Floats: ...
def to_tiles(subjects: Sequence[Floats]) -> tuple[Floats, Integers]: ...
def sweep(
    tiles: Floats,
    sizes: Sequence[int],
    directions: Floats,
    offsets: Floats,
    tables: Floats,
    details: Floats | None,
    n_threads: int,
    wide: bool = ...,
) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
