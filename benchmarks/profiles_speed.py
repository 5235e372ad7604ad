"""ProfileMixture against the NumPy reference."""

import numpy as np

from benchmarks.harness import table, timed
from boldscout import ProfileMixture
from boldscout.models.parallel import count_threads, map_in_threads, random_streams
from tests.profiles import reference

N_SEEDS = 10


def simulate(n_voxels: int, n_conditions: int, n_systems: int, noise: float) -> np.ndarray:
    """Profiles with a level for each category of eight conditions, times an amplitude."""
    rng = np.random.default_rng(0)
    levels = rng.beta(0.5, 0.7, (n_systems, n_conditions))[:, np.arange(n_conditions) // 8]
    profiles = levels + rng.normal(0, 0.08, levels.shape)
    signal = rng.lognormal(0, 0.35, (n_voxels, 1)) * rng.choice(profiles, n_voxels)
    return signal + rng.normal(0, noise, signal.shape)


def fit_both(effects: np.ndarray, n_components: int, n_init: int, seed: int) -> list[float]:
    """Our seconds and the reference's, then the likelihood that each reached."""
    profiles = reference.unit(effects)
    model = ProfileMixture(n_components, n_init=n_init, random_state=seed, n_jobs=-1, verbose=False)
    ours, _ = timed(lambda: model.fit(effects))
    theirs, restarts = timed(
        lambda: map_in_threads(
            lambda rng: reference.restart(profiles, n_components, rng),
            random_streams(seed, n_init),
            -1,
        )
    )
    found = (model.weights_, model.profiles_, model.concentration_)
    likelihood = reference.e_step(profiles, *found)[1]
    return [ours, theirs, likelihood, max(restart[1] for restart in restarts)]


def compare(effects: np.ndarray, n_components: int, n_init: int) -> list[str]:
    fits = np.array([fit_both(effects, n_components, n_init, seed) for seed in range(N_SEEDS)])
    ours, theirs, likelihood, best = fits.mean(axis=0)
    times = [f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"]
    return [*times, f"{likelihood:.4f}", f"{best:.4f}", f"{np.sum(fits[:, 2] >= fits[:, 3])}"]


def run(n_voxels: int = 6000, n_init: int = 20) -> str:
    cases = [(n_voxels, 69, 12, 15), (n_voxels, 69, 12, 30), (8 * n_voxels, 69, 12, 15)]
    rows = [
        [f"{size:,} × {width}", fitted, *compare(simulate(size, width, true, 0.5), fitted, n_init)]
        for size, width, true, fitted in cases
    ]
    header = ["Voxels × conditions", "Components", "boldscout (s)", "NumPy (s)", "Times as fast"]
    return f"""# Speed of the profile mixture

Simulated effects of 12 systems. Both sides keep the best of {n_init} restarts, stop at the same
tolerance and spread their restarts over {count_threads(-1)} threads. The reference
(`tests/profiles/reference.py`) starts from random voxels, as the paper does. The likelihood is the
mean log likelihood of a voxel, which the reference works out in float64 for both fits. Figures are
means over {N_SEEDS} seeds, since each side ends in one of many nearly equal optima.

{table([*header, "Likelihood, boldscout", "Likelihood, NumPy", "Seeds no lower"], rows)}
"""
