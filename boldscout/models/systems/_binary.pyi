from boldscout.arrays import Floats

def sweep(
    evidence: Floats,
    on: Floats,
    off: Floats,
    log_weights: Floats,
    cross: Floats,
    energy: Floats,
    coupling: Floats,
    diagonals: Floats,
    priors: Floats,
    step: float,
    new_evidence: Floats,
    moments: Floats,
    probabilities: Floats | None,
    activations: Floats | None,
    n_threads: int,
) -> tuple[float, Floats, Floats]: ...
