from collections.abc import Iterable

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs.published.model import PaperPrior, State, Voxels

MOVES: tuple[str, ...]

class Gibbs:
    candidate: int
    log_likelihood: float
    def __init__(
        self, voxels: Voxels, prior: PaperPrior, state: State, generator: np.random.Generator
    ) -> None: ...
    @property
    def move_counts(self) -> Integers: ...
    def sweep(self, times: int = 1) -> None: ...
    def export(self) -> State: ...
    def root_and_group_weights(self, n_nodes: int, components: Iterable[int]) -> Floats: ...
