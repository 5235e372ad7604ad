from boldscout.arrays import Floats

def table_gaps() -> Floats: ...
def to_tiles(voxels: Floats) -> Floats: ...
def sweep(
    tiles: Floats,
    n_voxels: int,
    directions: Floats,
    offsets: Floats,
    table: Floats,
    details: Floats | None,
    n_threads: int,
    blas: bool = ...,
) -> tuple[float, Floats, Floats, Floats, Floats]: ...
