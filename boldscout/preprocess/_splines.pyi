from boldscout.arrays import Floats

def resample(
    series: Floats,
    matrices: Floats,
    points: Floats,
    shifts: Floats,
    reach: float,
    values: Floats,
    n_threads: int,
) -> None: ...
