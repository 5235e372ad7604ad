"""The network methods against scikit-learn and nilearn."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from nilearn.decomposition import CanICA
from sklearn.cluster import SpectralClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.harness import isolated, table, timed
from boldscout import GroupNetworks, SpectralNetworks, TimecourseMixture
from boldscout.models.parallel import count_threads
from boldscout.simulate.networks import simulate_networks

N_NETWORKS = 7
N_ITERATIONS = 20
N_GROUP_NETWORKS = 12
GRID = (40, 50, 30)


def simulate(n_voxels: int, n_volumes: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardised beforehand, so that both sides model the same numbers."""
    series, truth = simulate_networks(n_voxels, n_volumes, N_NETWORKS, within=0.15)
    series -= series.mean(axis=1, keepdims=True)
    series /= np.sqrt(np.einsum("vt,vt->v", series, series) / n_volumes)[:, None]
    return series, truth


def measure(model, n_voxels: int, n_volumes: int) -> tuple:
    """Return the seconds taken, the adjusted Rand index and the model without its big arrays."""
    series, truth = simulate(n_voxels, n_volumes)
    with warnings.catch_warnings(), threadpool_limits(count_threads(-1)):
        warnings.simplefilter("ignore")
        seconds, labels = timed(lambda: model.fit_predict(series))
    vars(model).pop("affinity_matrix_", None)
    return seconds, adjusted_rand_score(truth, labels), model


def log_likelihood(model, series: np.ndarray) -> float:
    """By scikit-learn in float64, whoever fitted the model."""
    judge = GaussianMixture(N_NETWORKS, covariance_type=model.covariance_type)
    judge.weights_, judge.means_ = model.weights_.astype(float), model.means_.astype(float)
    judge.weights_ /= judge.weights_.sum()
    judge.precisions_cholesky_ = model.covariances_.astype(float) ** -0.5
    blocks = np.array_split(series, 20)
    return np.concatenate([judge.score_samples(block.astype(float)) for block in blocks]).mean()


def mixtures(n_voxels: int, n_volumes: int) -> str:
    series, rows = simulate(n_voxels, n_volumes)[0], []
    for kind in ("spherical", "diag"):
        shared = {"covariance_type": kind, "n_init": 1, "max_iter": N_ITERATIONS, "tol": 0}
        models = {
            "boldscout": TimecourseMixture(N_NETWORKS, **shared, n_jobs=-1, verbose=False),
            "scikit-learn": GaussianMixture(N_NETWORKS, **shared, random_state=0),
        }
        results = [isolated(measure, model, n_voxels, n_volumes) for model in models.values()]
        ours = results[0][1][0]
        for name, (memory, (seconds, rand, fitted)) in zip(models, results, strict=True):
            scores = [f"{log_likelihood(fitted, series):.4f}", f"{rand:.3f}", f"{memory:.2f}"]
            rows.append([kind, name, f"{seconds:.2f}", f"{seconds / ours:.1f}", *scores])
    header = ["Covariance", "By", "Time (s)", "Relative time", "Log likelihood", "ARI"]
    return table([*header, "Peak memory (GB)"], rows)


def cuts(n_voxels: int, n_volumes: int) -> str:
    model = SpectralNetworks(N_NETWORKS, n_jobs=-1, verbose=False)
    results = {"boldscout": isolated(measure, model, n_voxels, n_volumes)}
    ours, _, fitted = results["boldscout"][1]
    peers = {
        "scikit-learn, the same kernel": {"gamma": 1 / (2 * fitted.kernel_width_**2)},
        "scikit-learn, 10 nearest neighbours": {"affinity": "nearest_neighbors", "n_jobs": -1},
    }
    for name, options in peers.items():
        peer = SpectralClustering(N_NETWORKS, random_state=0, **options)
        results[name] = isolated(measure, peer, n_voxels, n_volumes)
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / ours:.1f}", f"{rand:.3f}", f"{memory:.2f}"]
        for name, (memory, (seconds, rand, _)) in results.items()
    ]
    return table(["By", "Time (s)", "Relative time", "ARI", "Peak memory (GB)"], rows)


def defaults(n_voxels: int, n_volumes: int) -> str:
    rows = []
    for estimator in (TimecourseMixture, SpectralNetworks):
        model = estimator(N_NETWORKS, n_jobs=-1, verbose=False)
        memory, (seconds, rand, _) = isolated(measure, model, n_voxels, n_volumes)
        rows.append([f"`{estimator.__name__}`", f"{seconds:.2f}", f"{rand:.3f}", f"{memory:.2f}"])
    return table(["Estimator", "Time (s)", "ARI", "Peak memory (GB)"], rows)


def fit_group(paths: list[Path], in_memory: bool) -> tuple[float, np.ndarray]:
    series = list(map(np.load, paths)) if in_memory else paths
    model = GroupNetworks(N_GROUP_NETWORKS, n_jobs=-1, verbose=False)
    return timed(lambda: model.fit(series))[0], model.group_labels_


def fit_canica(paths: list[Path], n_init: int) -> tuple[float, np.ndarray]:
    """On images in memory, without smoothing or detrending, which ours does not do either."""
    images = [nib.Nifti1Image(np.load(path).reshape(*GRID, -1), np.eye(4)) for path in paths]
    mask = nib.Nifti1Image(np.ones(GRID, dtype=np.uint8), np.eye(4))
    options = {"smoothing_fwhm": None, "detrend": False, "threshold": None, "random_state": 0}
    model = CanICA(mask, N_GROUP_NETWORKS, n_init=n_init, n_jobs=count_threads(-1), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, _ = timed(lambda: model.fit(images))
    return seconds, model.components_.argmax(axis=0)


def groups(n_people: int, n_volumes: int) -> str:
    size = {"n_voxels": np.prod(GRID), "n_volumes": n_volumes, "n_networks": N_GROUP_NETWORKS}
    truth = simulate_networks(**size | {"n_volumes": 2})[1]
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{seed}.npy") for seed in range(n_people)]
        for seed, path in enumerate(paths):
            np.save(path, simulate_networks(**size, within=0.15, labels=truth, seed=seed)[0])
        results = {
            ("`GroupNetworks`", n_people): isolated(fit_group, paths, True),
            ("`GroupNetworks`, from files", n_people): isolated(fit_group, paths, False),
            ("`CanICA`, 10 starts (its default)", n_people): isolated(fit_canica, paths, 10),
            ("`CanICA`, 1 start", n_people): isolated(fit_canica, paths, 1),
            ("`GroupNetworks`, from files", 100): isolated(fit_group, (100 * paths)[:100], False),
        }
    ours = results["`GroupNetworks`", n_people][1][0]
    rows = [
        [
            *(name, count, f"{seconds:.1f}", f"{seconds / ours:.1f}" if count == n_people else ""),
            *(f"{adjusted_rand_score(truth, labels):.3f}", f"{memory:.2f}"),
        ]
        for (name, count), (memory, (seconds, labels)) in results.items()
    ]
    return table(["By", "People", "Time (s)", "Relative time", "ARI", "Peak memory (GB)"], rows)


def run(
    n_voxels: int = 200_000, n_spectral: int = 10_000, n_volumes: int = 300, n_people: int = 20
) -> str:
    return f"""# Speed of the network methods

Simulated float32 series of {n_volumes} volumes with {N_NETWORKS} networks. Each fit runs once, in a
new process, on {count_threads(-1)} threads. Its time includes the start and the labels, and its
peak memory includes Python and the data. ARI is the adjusted Rand index with the planted networks.

## The group model against `CanICA`

{np.prod(GRID):,} voxels and {N_GROUP_NETWORKS} networks. The data are in memory unless a row says
otherwise. `GroupNetworks` also maps each person. nilearn's `CanICA` runs without smoothing or
detrending, and a voxel's label is its largest component. The 100 people are the same
{n_people} files listed repeatedly, so they come from the system's cache and not from a disk.

{groups(n_people, n_volumes)}

## The mixture against `GaussianMixture`

{n_voxels:,} voxels, one start and exactly {N_ITERATIONS} iterations on each side. The log
likelihood is the mean for a voxel, worked out by scikit-learn in float64 for both.

{mixtures(n_voxels, n_volumes)}

## The cut against `SpectralClustering`

{n_spectral:,} voxels.

{cuts(n_spectral, n_volumes)}

## A whole brain with default settings

{n_voxels:,} voxels, with 10 restarts.

{defaults(n_voxels, n_volumes)}
"""
