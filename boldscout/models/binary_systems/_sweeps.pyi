from boldscout.arrays import Floats, Integers

def update_activations(
    gram: Floats, log_odds: Floats, cross: Floats, gain: Floats, penalty: Floats, active: Floats
) -> tuple[Floats, Floats, float]: ...
def update_memberships(
    concentration: Floats, offset: Floats, evidence: Floats, memberships: Floats, counts: Floats
) -> float: ...
def seat_voxels(
    outcomes: Floats,
    subjects: Integers,
    order: Integers,
    uniforms: Floats,
    prior_counts: Floats,
    alpha: float,
    gamma: float,
    min_systems: int,
    max_systems: int,
) -> Integers: ...
