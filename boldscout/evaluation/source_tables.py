"""Tables of fitted sources, and of their held-out scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.evaluation.source_baselines import VOXEL_MEANS
from boldscout.evaluation.sources import APART, HIERARCHICAL, SOURCES, each_fit
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.alignment import STABLE_PRESENCE


class SourceTables:
    """Participants who were fitted one by one share no source, so their numbers run on."""

    def __init__(
        self,
        model: TopographicSources,
        participants: Sequence[str],
        conditions: Sequence[str],
        shown: Sequence[Sequence[str]],
        n_modulators: int = 0,
    ) -> None:
        """`conditions` end with the modulators; `shown` names those that each participant has."""
        self.n_modulators = n_modulators
        self.model, self.participants, self.conditions = model, participants, conditions
        self.counts = each_fit(model, "n_sources_")
        self.apart = len(self.counts) > 1
        #: The conditions that each fit knows of.
        self.known = shown if self.apart else [conditions]
        self.names = [f"source{index:02d}" for index in range(1, sum(self.counts) + 1)]
        self._sources = pd.DataFrame({"index": range(1, len(self.names) + 1), "name": self.names})

    def profiles(self) -> pd.DataFrame:
        """Each source's weight in each condition; NaN in those that its fit did not see."""
        return self._sources.join(pd.DataFrame(self._weights(), columns=self.conditions))

    def summary(self) -> pd.DataFrame:
        columns = dict(zip("xyz", self._joined("centers_").T, strict=True))
        columns |= {"width": self._joined("widths_"), "presence": self._joined("presence_")}
        centres, widths = self._joined("center_intervals_"), self._joined("width_intervals_")
        for name, ends in zip((*"xyz", "width"), (*centres.swapaxes(0, 1), widths), strict=True):
            columns |= {f"{name}_low": ends[:, 0], f"{name}_high": ends[:, 1]}
        weights = self._weights()[:, : len(self.conditions) - self.n_modulators]
        table = self._sources.assign(
            **columns, preferred=np.take(self.conditions, np.nanargmax(weights, axis=1))
        )
        table = self._owned(table, self.counts)
        if self.model.inference == "mcmc":
            r_hat = self._joined("source_r_hat_")
            table = table.assign(r_hat=r_hat, converged=r_hat <= R_HAT_LIMIT)
        return table.assign(stable=self._joined("stable_"))

    def subjects(self) -> pd.DataFrame:
        """Each participant's copy of each source of a hierarchical fit."""
        model = self.model
        columns = [*"xyz", "width", *(f"weight_{condition}" for condition in self.conditions)]
        values = np.dstack(
            [model.subject_centers_, model.subject_widths_, model.subject_weights_.swapaxes(1, 2)]
        )
        return pd.concat(
            self._sources.assign(participant_id=name).join(pd.DataFrame(rows, columns=columns))
            for name, rows in zip(self.participants, values, strict=True)
        )

    def diagnostics(self) -> pd.DataFrame:
        fits = zip(each_fit(self.model, "r_hat_"), each_fit(self.model, "ess_"), strict=True)
        rows = [[(name, r_hats[name], sizes[name]) for name in r_hats] for r_hats, sizes in fits]
        return self._of_fits(rows, ["quantity", "r_hat", "ess"])

    def selection(self) -> pd.DataFrame:
        rows = [
            [(size, error, int(size == chosen)) for size, error in tried.items()]
            for tried, chosen in zip(
                each_fit(self.model, "held_out_error_"),
                each_fit(self.model, "n_predictive_sources_"),
                strict=True,
            )
        ]
        return self._of_fits(rows, ["n_sources", "held_out_error", "chosen"])

    def noise_inflation(self) -> dict[str, float]:
        return dict(zip(self.participants, self._joined("noise_inflation_").round(3), strict=True))

    def _weights(self) -> Floats:
        weights = np.hstack(each_fit(self.model, "weights_")).T
        known = [np.isin(self.conditions, names) for names in self.known]
        weights[~np.repeat(known, self.counts, axis=0)] = np.nan
        return weights

    def _joined(self, attribute: str) -> Floats:
        return np.concatenate(each_fit(self.model, attribute))

    def _of_fits(self, rows: Sequence[Sequence[Any]], columns: list[str]) -> pd.DataFrame:
        table = pd.DataFrame([row for fit in rows for row in fit], columns=columns)
        return self._owned(table, list(map(len, rows)))

    def _owned(self, table: pd.DataFrame, counts: Sequence[int]) -> pd.DataFrame:
        if not self.apart:
            return table
        return table.assign(participant_id=np.repeat(self.participants, counts))


def stable_sources(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows to report. The first release did not judge single sources, beyond their presence."""
    return summary[summary.get("stable", summary["presence"] >= STABLE_PRESENCE).astype(bool)]


def compare_hierarchies(curves: pd.DataFrame) -> pd.DataFrame | None:
    """The two models' mean scores at each number of sources; None if only one was scored."""
    both = curves[curves["method"].isin([HIERARCHICAL, APART])]
    return both.groupby(["n_sources", "method"]).mean(numeric_only=True) if len(both) else None


def worst_diagnostics(diagnostics: pd.DataFrame) -> pd.DataFrame:
    """The highest R-hat and lowest effective sample size of each quantity, over the fits."""
    return diagnostics.groupby("quantity", sort=False).agg({"r_hat": "max", "ess": "min"})


def mean_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each method: its means over participants."""
    return scores.groupby("method", sort=False).mean(numeric_only=True)


def against_baselines(scores: pd.DataFrame) -> tuple[float, float, float]:
    """The sources' relative excess error over voxel means, their accuracy, and the best other."""
    means = mean_scores(scores)
    error, accuracy = means["reconstruction_error"], means["accuracy"]
    return error[SOURCES] / error[VOXEL_MEANS] - 1, accuracy[SOURCES], accuracy.drop(SOURCES).max()
