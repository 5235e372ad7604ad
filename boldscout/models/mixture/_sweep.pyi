from boldscout.arrays import Floats, Integers

CHUNK_SIZE: int
N_LANES: int

def sweep(
    rows: Floats,
    groups: Integers,
    slopes: Floats,
    offsets: Floats,
    hard: bool,
    log_likelihoods: Floats,
    counts: Floats,
    moments: Floats,
    probabilities: Floats | None,
    scratch: Floats,
    n_threads: int,
) -> None: ...
