from boldscout.arrays import Floats

def sample(
    data: Floats,
    matrix: Floats,
    points: Floats,
    fades: bool,
    values: Floats,
    slopes: Floats | None = None,
) -> None: ...
