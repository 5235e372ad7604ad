"""The flags and needs of the networks analysis."""

from pathlib import Path

from boldscout.workflows.analyses.analysis import Analysis
from boldscout.workflows.flags import values
from boldscout.workflows.flags.declaration import flag, flag_group
from boldscout.workflows.flags.shared import (
    ComparisonSettings,
    ComponentSettings,
    PublishedSettings,
    RestartSettings,
)

_DEFAULT_COUNTS = tuple(range(2, 11))


@flag_group("Networks")
class NetworksSettings(RestartSettings, ComparisonSettings, ComponentSettings, PublishedSettings):
    network_method: str = flag(
        "auto",
        "auto fits one model to people in a common space; the others fit each person alone",
        choices=("auto", "spherical", "diagonal", "kmeans", "spectral"),
    )
    networks_model: Path | None = flag(
        None,
        "map the participants onto this saved group, and fit no new networks",
        "FILE",
        values.input_file,
    )
    low_pass: float | None = flag(
        None, "remove fluctuations above this frequency", "HZ", values.positive
    )
    subdivide_network: int | None = flag(
        None, "also split the network with this index", "INDEX", values.count
    )
    seed_coordinate: tuple[float, ...] = flag(
        (), "x y z of each seed to compare with", "MM", values.number, keeps_repeats=True
    )

    @property
    def fits_jointly(self) -> bool:
        """Whether people who share a space get one model."""
        return self.network_method == "auto" and not self.as_published

    @property
    def separate_method(self) -> str:
        return "spherical" if self.network_method == "auto" else self.network_method

    @property
    def network_counts(self) -> tuple[int, ...]:
        return tuple(sorted(set(self.n_components))) or _DEFAULT_COUNTS

    @property
    def seeds(self) -> tuple[tuple[float, ...], ...]:
        numbers = self.seed_coordinate
        return tuple(tuple(numbers[start : start + 3]) for start in range(0, len(numbers), 3))


SPEC = Analysis(
    "networks",
    min_conditions=0,
    needs_time_series=True,
    settings=NetworksSettings,
    finds_networks=True,
)
