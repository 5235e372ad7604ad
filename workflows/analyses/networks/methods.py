"""The methods text of the networks analysis."""

from collections.abc import Sequence

from boldscout.evaluation.networks import SEED_RADIUS_MM, SEED_THRESHOLD
from boldscout.geometry import Geometry
from boldscout.models.networks.group import PRIOR_WEIGHT
from boldscout.workflows.analyses.networks.spec import NetworksSettings
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.stages.evidence.methods import GOLLAND_2008

_TRAAG_2011 = """Traag VA, Van Dooren P, Nesterov Y (2011). Narrow scope for resolution-limit-free
    community detection. Physical Review E 84, 016114."""
_METHODS = {
    "spherical": "a mixture of Gaussians with spherical covariances, fitted by EM",
    "diagonal": "a mixture of Gaussians with diagonal covariances, fitted by EM",
    "kmeans": "k-means",
    "spectral": "normalised cuts, with the Nyström approximation from at most 2,000 voxels",
}
_MIXTURE_DEPARTURES = "each restart began from merged k-means clusters, and EM was extrapolated"
_CUT_DEPARTURES = """K eigenvectors were clustered and not K + 1, and the samples' affinities were
    inverted only on their leading eigenvectors"""


def of_cleaning(settings: NetworksSettings, brain: Geometry) -> str:
    removed = [f"the confounds ({', '.join(settings.confounds) or 'none'})"]
    removed += ["the mean signal of an excluded region"] if settings.exclude_mask else []
    removed += [f"cosines below {settings.high_pass:.4g} Hz"] if settings.high_pass else []
    removed += [f"cosines above {settings.low_pass:.4g} Hz"] if settings.low_pass else []
    what = "the data were smoothed along the mesh" if brain.is_surface else "volumes were smoothed"
    smoothed = settings.smoothing_fwhm and brain.can_be_smoothed
    smoothing = f"{what} ({settings.smoothing_fwhm:g} mm FWHM), and "
    return (
        f"To find networks, {smoothing if smoothed else ''}each run was regressed "
        f"in one step on: {'; '.join(removed)}. The residuals were standardised and joined."
    )


def describe_fit(
    graph: Graph, settings: NetworksSettings, numbers: Sequence[int], joint: bool, n_restarts: int
) -> None:
    counts = ", ".join(map(str, numbers))
    if settings.networks_model:
        graph.describe(f"The {counts} networks of a saved group gave a probability map.")
    elif joint:
        graph.describe(
            f"""Unlike in Golland et al. (2008), who fit each participant alone, one model of
            {counts} networks was fitted to all. Voxels were placed on twice as many principal
            components of the joined recordings as there were networks. Their connectivity profiles,
            the squared positive cosines to a sample of voxels, were reduced likewise and
            partitioned under the constant Potts model (Traag et al., 2011), keeping the best of
            {n_restarts} restarts. This gave a probability map, which was updated from the
            participants' own maps.""",
            _TRAAG_2011,
        )
    if joint:
        graph.describe(
            f"""Each participant's voxels were segmented by a mixture of spherical Gaussians
            (Golland et al., 2008) with a tempered likelihood, whose prior was that map to the
            power {PRIOR_WEIGHT}.""",
            GOLLAND_2008,
        )
    else:
        graph.describe(
            f"""Each participant's voxels were segmented into {counts} networks (Golland et al.,
            2008) by {_METHODS[settings.separate_method]}, keeping the best of {n_restarts}
            restarts.""",
            GOLLAND_2008,
        )
        if not settings.as_published:
            is_cut = settings.separate_method == "spectral"
            graph.describe(
                f"Unlike in that paper, {_CUT_DEPARTURES if is_cut else _MIXTURE_DEPARTURES}."
            )
    graph.describe(
        """Stability was the mean Cohen's kappa between the paired networks of the two halves of a
        recording."""
    )
    if settings.subdivide_network:
        graph.describe(f"Network {settings.subdivide_network} was split in two by the same method.")
    if settings.seed_coordinate:
        graph.describe(
            f"""Networks were compared with the voxels that correlated above {SEED_THRESHOLD} with
            the mean of a seed of {SEED_RADIUS_MM:g} mm radius."""
        )
