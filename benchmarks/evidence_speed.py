"""What the evidence of a default run costs, beside the fit that it tests."""

from sklearn.base import clone

from benchmarks.harness import table, timed
from boldscout import FunctionalSystems, ProfileMixture
from boldscout.evaluation import consistency_test, individual_profiles
from boldscout.evaluation.held_out import held_out_subjects_p
from boldscout.simulate.systems import simulate_systems

STEPS = ["Group fit", "Two halves", "Held-out test", "Each subject", "Permutations"]


def compare(model, effects: list, n_permutations: int) -> list[object]:
    fitting, _ = timed(lambda: model.fit(effects))
    count = len(model.profiles_)
    halving, halves = timed(lambda: [clone(model).fit(effects[at::2]).profiles_ for at in (0, 1)])
    members = [(index % 2, one, None) for index, one in enumerate(effects)]
    held_out, _ = timed(lambda: held_out_subjects_p(model.profiles_, halves, members))
    alone, own = timed(lambda: [individual_profiles(one, count, n_jobs=-1) for one in effects])
    testing, _ = timed(lambda: consistency_test(model.profiles_, own, n_permutations, n_jobs=-1))
    times = [f"{seconds:.2f}" for seconds in (fitting, halving, held_out, alone, testing)]
    return [count, *times, f"{(halving + held_out) / fitting:.1f}"]


def run(n_voxels: int = 5000, n_permutations: int = 10_000) -> str:
    effects = simulate_systems("binary", "weak", n_subjects=10, n_voxels=n_voxels).subjects
    models = {
        "Systems": FunctionalSystems(n_jobs=-1, verbose=False),
        "Mixture": ProfileMixture(15, n_jobs=-1, verbose=False),
    }
    rows = [[name, *compare(model, effects, n_permutations)] for name, model in models.items()]
    return f"""# Speed of the evidence

Seconds, for simulated effects of 10 subjects, {n_voxels:,} voxels each and 69
conditions. The models have their default settings. Replication takes the fits to two halves of the
subjects and the held-out test. Consistency takes a fit to each subject, which its
{n_permutations:,} permutations reuse.

{table(["Model", "Profiles", *STEPS, "Replication / group fit"], rows)}
"""
