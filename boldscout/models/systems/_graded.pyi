from boldscout.arrays import Floats

def table_gaps() -> Floats: ...
def sweep(
    voxels: Floats,
    directions: Floats,
    offsets: Floats,
    table: Floats,
    agreement: Floats,
    details: Floats | None,
    n_threads: int,
) -> tuple[float, Floats, Floats, Floats]: ...
