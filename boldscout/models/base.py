"""What every estimator shares."""

from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from boldscout.derivatives import saved_models

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(BaseEstimator):  # type: ignore[misc]
    """A scikit-learn estimator that can be saved and plotted."""

    #: The analysis whose module in `boldscout.plotting` draws this model, with `plot_model`.
    analysis: ClassVar[str]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to an .npz file that `boldscout.load` reads."""
        check_is_fitted(self)
        saved_models.save(self, path)

    def _restore(self, results: dict[str, Any]) -> None:
        """Take on a saved model's results. A model whose attributes have changed migrates here."""
        self.__dict__.update(results)

    def plot(self) -> "Figure":
        """Draw what the fit found, and return the Matplotlib figure."""
        check_is_fitted(self)
        # Looked up late, so that fitting a model never loads Matplotlib.
        figure: Figure = import_module(f"boldscout.plotting.{self.analysis}").plot_model(self)
        return figure
