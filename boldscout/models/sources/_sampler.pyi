from boldscout.arrays import Floats, Integers
from boldscout.models.sources._field import Field
from boldscout.models.sources.proposals import Proposals
from boldscout.models.sources.state import Prior

N_UNIFORMS: int
N_NORMALS: int

class Jumps:
    def __init__(self, proposals: Proposals, prior: Prior) -> None: ...

def sweep(
    field: Field,
    jumps: Jumps,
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
