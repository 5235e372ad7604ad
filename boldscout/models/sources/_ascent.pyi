from boldscout.arrays import Floats
from boldscout.models.sources._field import Field

def ascend(
    field: Field,
    geometry: Floats,
    weights: Floats,
    dispersion: Floats,
    norms: Floats,
    curvature: Floats,
    log_bayes_factor: Floats,
    n_sweeps: int,
) -> None: ...
