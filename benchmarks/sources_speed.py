"""How fast topographic sources are fitted, and in how much memory."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.harness import isolated, table, timed
from benchmarks.sources_peers import PaperSampler
from boldscout import TopographicSources
from boldscout.arrays import Floats
from boldscout.evaluation.matching import match
from boldscout.simulate.sources import simulate_matern_sources, simulate_sources

Shape = tuple[int, int, int]


def run(
    peer_sweeps: int = 100, shape: Shape = (28, 28, 26), n_sources: int = 50, n_iter: int = 2000
) -> str:
    title = "# Sources: speed\n\nAll data are simulated. See also [BrainIAK's TFA](tfa_speed.md)."
    return "\n\n".join([title, _sweeps(peer_sweeps, n_iter), _large(shape, n_sources, n_iter)])


def _sweeps(peer_sweeps: int, n_iter: int) -> str:
    study, rows = simulate_matern_sources(n_images=100), []
    data = study.images, study.design, study.coords
    for n_sources in (10, 40):
        peer = timed(partial(PaperSampler(*data, n_sources).run, peer_sweeps))[0] / peer_sweeps
        row = [str(n_sources), f"{peer * 1e3:.1f}"]
        for published in (True, False):
            model = TopographicSources(n_sources, n_iter=n_iter, published=published)
            seconds = timed(partial(model.run_chain, *data, 0), repeats=3)[0] / n_iter
            row += [f"{seconds * 1e3:.3f}", f"{peer / seconds:.0f}×"]
        rows.append(row)
    header = ["Sources", "NumPy (ms)", "As published (ms)", "Speed-up", "Default (ms)", "Speed-up"]
    return f"""## One sweep

100 images of 32 × 32 pixels in two classes, one chain on each side. The peer is a NumPy Metropolis
sampler as Gershman et al. (2011) describe it, timed over {peer_sweeps} sweeps and free to use BLAS
on all cores. Ours is a whole chain of {n_iter:,} sweeps on one thread, with its set-up and its
start, divided by that number. As published, a sweep makes the same moves as the peer's.

{table(header, rows)}"""


def _large(shape: Shape, n_sources: int, n_iter: int) -> str:
    rows = []
    for inference in ("mcmc", "variational"):
        memory, (seconds, misses) = isolated(_fit_group, shape, n_sources, inference, n_iter)
        rows.append((inference, f"{seconds:.0f}", f"{memory:.2f}", *misses))
    header = ["Inference", "Seconds", "Peak GB", "Mean miss (voxels)", "Centres over a voxel off"]
    return f"""## A group

Ten subjects, each with 100 images of {np.prod(shape):,} voxels in four classes, and
{n_sources} sources in the hierarchical model. The sampler runs four chains of
{n_iter:,} sweeps, or more until they agree. Memory is that of the whole process, with the images.

{table(header, rows)}"""


def _fit_group(
    shape: Shape, n_sources: int, inference: str, n_iter: int
) -> tuple[float, tuple[str, str]]:
    truth = simulate_sources(
        shape, n_sources, n_classes=4, n_images=100, n_subjects=10, widths=(1, 1.5)
    )
    model = TopographicSources(n_sources, inference=inference, n_iter=n_iter, verbose=False)
    return timed(partial(model.fit, *truth.data))[0], misses_of(truth.centers, model.centers_)


def misses_of(true: Floats, found: Floats | None) -> tuple[str, str]:
    if found is None:
        return "not finished", "not finished"
    distances = -match(-cdist(true, found)).similarity
    return f"{distances.mean():.2f}", f"{np.sum(distances > 1)} of {len(true)}"
