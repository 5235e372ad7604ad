from boldscout.arrays import Floats, Integers
from boldscout.models.sources._field import Field

N_UNIFORMS: int

def sweep(
    field: Field,
    geometry: Floats,
    weights: Floats,
    active: Integers,
    steps: Floats,
    dispersion: Floats,
    log_odds: float,
    tuning: float,
    uniforms: Floats,
    moves: Floats,
    noise: Floats,
) -> None: ...
