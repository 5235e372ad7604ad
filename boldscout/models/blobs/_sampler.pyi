import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs._canvas import Canvas
from boldscout.models.blobs.priors import Prior

MOVES: tuple[str, ...]

class Sampler:
    canvas: Canvas
    count: int
    def __init__(
        self,
        canvas: Canvas,
        prior: Prior,
        sites: Integers,
        attempts: tuple[int, int, int],
        generator: np.random.Generator,
    ) -> None: ...
    @property
    def tally(self) -> Integers: ...
    def sweep(self, times: int = 1, settling: bool = False) -> None: ...
    def export(self) -> tuple[Floats, Floats, Floats]: ...
    def restore(
        self, parameters: Floats, signs: Floats, values: Floats, backgrounds: Floats
    ) -> None: ...
