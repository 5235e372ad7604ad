import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs._likelihood import Likelihood
from boldscout.models.blobs.priors import Prior

MOVES: tuple[str, ...]

class Sampler:
    likelihood: Likelihood
    count: int
    def __init__(
        self,
        likelihood: Likelihood,
        prior: Prior,
        birth_weights: Integers,
        attempts: tuple[int, int, int],
        generator: np.random.Generator,
    ) -> None: ...
    @property
    def move_counts(self) -> Integers: ...
    def sweep(self, times: int = 1, warm_up: bool = False) -> None: ...
    def export(self) -> tuple[Floats, Floats, Floats]: ...
    def restore(
        self, parameters: Floats, signs: Floats, values: Floats, backgrounds: Floats
    ) -> None: ...
