from boldscout.arrays import Floats, Integers
from boldscout.models.sources.layout import Voxels
from boldscout.models.sources.published import PublishedPrior

class Metropolis:
    def __init__(
        self, voxels: Voxels, grams: Floats, free: Integers, prior: PublishedPrior, residual: Floats
    ) -> None: ...
    def sweep(
        self,
        geometry: Floats,
        weights: Floats,
        variances: Floats,
        tuning: float,
        uniforms: Floats,
        normals: Floats,
        decays: Floats,
    ) -> None: ...
    def log_prior(self, geometry: Floats, weights: Floats) -> float: ...
