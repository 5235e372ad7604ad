from boldscout.arrays import Floats

def copy_rows(
    series: Floats, origin: Floats, standardize: bool, rows: Floats, n_threads: int
) -> None: ...
