"""Planted systems and categories at the size of Lashkari et al.'s (2012) study."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.harness import table, timed
from benchmarks.published.systems import MODELS
from boldscout import FunctionalSystems
from boldscout.simulate.systems import simulate_systems

TITLE = "Planted systems and categories"
N_SUBJECTS, N_VOXELS = 10, 5044
#: Whether the input is time series, the strength of the responses, and the seed.
STUDIES = [
    *((False, "strong", seed) for seed in (0, 1, 2)),
    (True, "strong", 3),
    (False, "weak", 4),
]


def row(as_runs: bool, strength: str, seed: int) -> list[object]:
    size = {"n_subjects": N_SUBJECTS, "n_voxels": N_VOXELS}
    truth = simulate_systems("binary", strength, as_runs=as_runs, random_state=seed, **size)
    columns = []
    for published in MODELS.values():
        model = FunctionalSystems(stimulus_clusters=True, published=published, n_jobs=1)
        seconds, _ = timed(lambda model=model: model.fit(truth.subjects))
        systems = adjusted_rand_score(np.concatenate(truth.labels), np.concatenate(model.labels_))
        categories = adjusted_rand_score(truth.categories, model.stimulus_labels_)
        columns.append([model.n_systems_, f"{systems:.2f}", f"{categories:.2f}", f"{seconds:.0f}"])
    cells = (f"{first} / {second}" for first, second in zip(*columns, strict=True))
    return ["Time series" if as_runs else "Effects", strength, seed, *cells]


def section() -> str:
    header = ["Input", "Responses", "Seed", "Systems", "ARI, systems", "ARI, categories", "Seconds"]
    return f"""These data are simulated, with binary activations as the paper assumes: 12 systems,
and 69 stimuli in 9 categories. There are {N_SUBJECTS} subjects and {N_SUBJECTS * N_VOXELS:,}
voxels, as in the paper. The time series are shorter than its four hours, at four runs of 207
volumes. Both models have `stimulus_clusters`, 20 starts and one thread. ARI is
the adjusted Rand index against the truth. A cell holds published / default.

{table(header, [row(*study) for study in STUDIES])}
"""
