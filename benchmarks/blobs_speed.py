"""The time of a sweep against the NumPy reference, and how it grows with the voxels."""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.harness import isolated, real_data, table, timed
from boldscout.models.blobs import chains
from boldscout.models.blobs.images import as_volumes
from boldscout.models.blobs.peaks import birth_sites, starting_state
from boldscout.models.parallel import map_in_threads
from boldscout.simulate.blobs import PAPER_CENTERS, simulate_blobs
from tests.blobs import reference
from tests.blobs.reference_sampler import ReferenceSampler

N_CHAINS = 2
PAPER_SWEEPS = 4000
FEW_IMAGES = 10


def settled_sampler(n_images, tiles, seed):
    """On the paper's image, repeated along both axes. The reference needs the other results."""
    corners = np.array(list(np.ndindex(tiles, tiles)))[:, np.newaxis] * (20, 25)
    centers = (corners + PAPER_CENTERS).reshape(-1, 2)
    truth = simulate_blobs(
        (20 * tiles, 25 * tiles),
        centers,
        np.ones((n_images, len(centers))),
        height_variance=0.04,
        position_variance=0.4,
        group_position_variance=0.4,
        n_groups=10,
    )
    generator, volumes = np.random.default_rng(seed), as_volumes(truth.images)
    noise = chains.estimate_noise(volumes, np.ones(3), truth.groups, generator)
    values = noise.standardise(volumes)
    prior = chains.prior_for(values, noise, truth.groups, random_effects=True)
    state = starting_state(values, noise, prior, generator)
    sampler = chains.make_sampler(values, noise, prior, state, 0.5, generator)
    sampler.sweep(100, settling=True)
    return sampler, values, noise, prior


def reference_sweep(n_images, seed, sweeps):
    """Seconds per sweep, from the state at which the kernel is timed."""
    sampler, values, noise, prior = settled_sampler(n_images, 1, seed)
    likelihood = reference.Likelihood(values, noise.weights(values), noise.coupling, noise.spacing)
    plain = ReferenceSampler(
        likelihood,
        prior,
        birth_sites(values, noise),
        chains.attempts(prior),
        np.random.default_rng(seed),
        reference.unpack(*sampler.export()),
        sampler.canvas.overlap,
    )
    plain.update_backgrounds()
    start = time.perf_counter()
    for _ in range(sweeps):
        plain.sweep()
    return (time.perf_counter() - start) / sweeps


def kernel_sweep(n_images, tiles, sweeps):
    """Seconds per sweep with both chains running, and the number of blobs."""
    samplers = map_in_threads(
        lambda seed: settled_sampler(n_images, tiles, seed)[0], range(N_CHAINS), N_CHAINS
    )
    seconds, _ = timed(lambda: map_in_threads(lambda one: one.sweep(sweeps), samplers, N_CHAINS))
    return seconds / sweeps, samplers[0].count


def whole_run(study, flags):
    """Seconds for the command, and the peak memory of its largest process in GB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "boldscout.bids_app", study, f"{folder}/out", "group"]
        command += ["--analysis", "blobs", "--nprocs", "2", "-w", f"{folder}/work", *flags]
        seconds, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    return seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9


def run(
    n_images: int = 80,
    sweeps: int = 2000,
    tilings: tuple[int, ...] = (1, 2, 3, 4, 6),
    flags: tuple[str, ...] = (),
) -> str:
    _, (seconds, memory) = isolated(whole_run, real_data("wager2008"), flags)
    with ProcessPoolExecutor(N_CHAINS, mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs = [
            pool.submit(reference_sweep, n_images, seed, 1 + sweeps // 100)
            for seed in range(N_CHAINS)
        ]
        slow = np.mean([job.result() for job in jobs])
    timings = {tiles: kernel_sweep(n_images, tiles, 1 + sweeps // tiles**2) for tiles in tilings}
    fast = timings[1][0]
    comparison = [
        [name, f"{1e3 * one:.2f}", f"{PAPER_SWEEPS * one:.1f}", f"{slow / one:.0f}×"]
        for name, one in (("NumPy reference", slow), ("boldscout", fast))
    ]
    growth = []
    for tiles, (seconds_of_all, count) in timings.items():
        seconds_of_few, _ = kernel_sweep(FEW_IMAGES, tiles, 1 + 2 * sweeps // tiles**2)
        voxels = 500 * tiles**2
        costs = seconds_of_few / FEW_IMAGES, seconds_of_all / n_images
        growth.append([voxels, count, *(f"{1e9 * cost / voxels:.0f}" for cost in costs)])
    return f"""# Speed of blobs

The load of Kim et al. (2010): {n_images} images in ten groups, here simulated with 20×25 voxels and
three blobs. They report 101 minutes for {PAPER_SWEEPS:,} sweeps of their own sampler. The reference
makes the same moves as the kernel, from the same state. Each side runs {N_CHAINS} chains at once:
the kernel in threads, the reference in processes.

{table(["Sampler", "ms per sweep", f"s per {PAPER_SWEEPS:,} sweeps", "Speed"], comparison)}

## Growth with the voxels

The same image repeated along both axes, so that blobs grow in number with the voxels. In the
smallest, the image's edge cuts every blob short. The figures are nanoseconds per sweep and voxel.
Larger images have more blobs with neighbours on every side, and outgrow the cache.

{table(["Voxels per image", "Blobs", f"{FEW_IMAGES} images", f"{n_images} images"], growth)}

## Whole-brain maps

`{" ".join(["boldscout wager2008 out group --analysis blobs --nprocs 2", *flags])}`, on the 15 maps
of Wager et al. (2008), from the files to the report.

{table(["Minutes", "Largest process (GB)"], [[f"{seconds / 60:.1f}", f"{memory:.2f}"]])}
"""
