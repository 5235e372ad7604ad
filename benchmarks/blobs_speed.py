"""The time of a sweep against the NumPy references, and of a whole-brain analysis."""

import tempfile

import numpy as np

from benchmarks.blobs_data import analysed, run_command
from benchmarks.harness import first_release, table, timed
from boldscout.models.blobs import chains
from boldscout.models.blobs.images import check_maps
from boldscout.models.blobs.peaks import birth_weights
from boldscout.models.blobs.published._gibbs import Gibbs
from boldscout.models.blobs.published.model import Voxels, initial_state, paper_prior
from boldscout.simulate.blobs import simulate_blobs
from tests.blobs import reference
from tests.blobs.published_reference import ReferenceGibbs
from tests.blobs.reference_sampler import ReferenceSampler

PAPER_SWEEPS = 4000
BURN_IN = 200
STUDIES = ("haxby2001", "studyforrest", "wager2008")


def paper_load(n_images):
    variances = {"height_variance": 0.04, "position_variance": 0.4, "group_position_variance": 0.4}
    truth = simulate_blobs(presence=np.ones((n_images, 3)), n_groups=10, **variances)
    return check_maps(truth.images, truth.groups)


def default_samplers(maps, generator):
    """The kernel after a burn-in, and the reference in the same state."""
    target = chains.Target.of(maps, chains.estimate_noise(maps, generator), random_effects=True)
    kernel = target.sampler(chains.find_mode(target, BURN_IN, generator), generator)
    values, noise = target.values, target.noise
    plain = ReferenceSampler(
        reference.Likelihood(values, noise.weights(values), noise.coupling, noise.spacing),
        target.prior,
        birth_weights(values, noise),
        chains.jump_attempts(target.prior),
        generator,
        reference.unpack(*kernel.export()),
        kernel.likelihood.overlap,
    )
    plain.update_backgrounds()
    return kernel, plain


def published_samplers(maps, generator):
    voxels, prior = Voxels.of(maps.volumes), paper_prior(maps, random_effects=True)
    kernel = Gibbs(voxels, prior, initial_state(voxels, prior), generator)
    kernel.sweep(BURN_IN)
    return kernel, ReferenceGibbs(voxels, prior, kernel.export(), generator)


def sweep_times(n_images, sweeps):
    rows = []
    for name, samplers, few in (
        ("Default", default_samplers, 10),
        ("Published", published_samplers, 1),
    ):
        kernel, plain = samplers(paper_load(n_images), np.random.default_rng(0))
        fast = timed(lambda one=kernel: one.sweep(sweeps))[0] / sweeps
        slow = np.mean([timed(plain.sweep)[0] for _ in range(few)])
        times = f"{1e3 * slow:.0f}", f"{1e3 * fast:.2f}", f"{PAPER_SWEEPS * fast:.0f}"
        rows.append([name, *times, f"{slow / fast:.0f}×"])
    header = ["Model", "NumPy, ms per sweep", "boldscout, ms per sweep"]
    return table([*header, f"s per {PAPER_SWEEPS:,} sweeps", "Speed"], rows)


def whole_runs(studies):
    release, rows = first_release(), []
    for study in studies:
        with tempfile.TemporaryDirectory() as out:
            before, now = run_command(release, study, out), analysed(study)[1]
        times = f"{before[0]:.0f}", f"{now[0]:.0f}", f"{now[0] / before[0]:.2f}"
        rows.append([study, *times, f"{before[1]:.2f}", f"{now[1]:.2f}"])
    return table(
        [
            "Study",
            "First release, s",
            "This version, s",
            "Ratio",
            "First release, GB",
            "This version, GB",
        ],
        rows,
    )


def run(n_images: int = 80, sweeps: int = 300, studies: tuple[str, ...] = STUDIES) -> str:
    whole = whole_runs(studies)
    return f"""# Speed of blobs

The load of Kim et al. (2010): {n_images} images in ten groups, here simulated with 20×25 voxels and
three blobs. They report 101 minutes for {PAPER_SWEEPS:,} sweeps of their own sampler. Each NumPy
reference makes the same moves as its kernel, from the same state. Both run one chain on one core.

{sweep_times(n_images, sweeps)}

## Real studies

`boldscout STUDY out group --analysis blobs`, from the files to the report, beside the first release
(commit d624efb). The contrasts and the results are those of the
[accuracy page](blobs_accuracy.md#real-studies). For raw runs, the time includes preprocessing.
Memory is the peak over all processes together.

{whole}
"""
