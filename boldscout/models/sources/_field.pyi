from boldscout.arrays import Floats
from boldscout.models.sources.layout import Voxels
from boldscout.models.sources.state import Prior, Scales
from boldscout.models.sources.statistics import Statistics

def subtract(voxels: Voxels, geometry: Floats, weights: Floats, residual: Floats) -> None: ...

class Field:
    def __init__(
        self, statistics: Statistics, prior: Prior, scales: Scales, residual: Floats
    ) -> None: ...
    def score(self, candidates: Floats) -> Floats: ...
