from boldscout.arrays import Floats

def normalise(
    dimensions: Floats, concentrations: Floats, log_normalisers: Floats, ratios: Floats
) -> None: ...
def solve_concentration(
    dimensions: Floats, scales: Floats, counts: Floats, resultant: float, start: float
) -> float: ...
