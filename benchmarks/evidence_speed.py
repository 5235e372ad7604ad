"""What the permutation test costs, beside the fits that it tests."""

from benchmarks.harness import table, timed
from boldscout import FunctionalSystems, ProfileMixture
from boldscout.evaluation import consistency_test, individual_profiles
from boldscout.simulate.systems import simulate_systems


def compare(model, effects: list, n_permutations: int) -> list[object]:
    fitting, _ = timed(lambda: model.fit(effects))
    count = len(model.profiles_)
    alone, own = timed(lambda: [individual_profiles(one, count, n_jobs=-1) for one in effects])
    testing, _ = timed(lambda: consistency_test(model.profiles_, own, n_permutations, n_jobs=-1))
    times = [f"{seconds:.2f}" for seconds in (fitting, alone, testing)]
    return [count, *times, f"{testing / fitting:.2f}"]


def run(n_voxels: int = 5000, n_permutations: int = 10_000, n_restarts: int = 20) -> str:
    effects = simulate_systems("binary", "weak", n_subjects=10, n_voxels=n_voxels).subjects
    models = {
        "Systems": FunctionalSystems(n_restarts=n_restarts, n_jobs=-1, verbose=False),
        "Mixture": ProfileMixture(15, n_restarts, n_jobs=-1, verbose=False),
    }
    header = ["Model", "Profiles", "Group fit (s)", "Fits to each subject (s)", "Permutations (s)"]
    rows = [[name, *compare(model, effects, n_permutations)] for name, model in models.items()]
    return f"""# Speed of the consistency test

Simulated effects of 10 subjects, {n_voxels:,} voxels each and 69 conditions. The group fit has
{n_restarts} restarts, and the test {n_permutations:,} permutations. Each subject is fitted once,
for the consistency score, and the permutations reuse those fits. Everything uses all cores.

{table([*header, "Permutations / group fit"], rows)}
"""
