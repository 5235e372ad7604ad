"""Save and load fitted models."""

from os import PathLike
from pathlib import Path
from typing import Any

import boldscout
from boldscout.derivatives.archive import read_archive, write_archive
from boldscout.errors import Problem

# These say how a fit was run, not what it found. Leaving them out keeps the bytes the same.
_NOT_SAVED = ("n_jobs", "verbose")


def save(model: Any, path: str | PathLike[str]) -> None:
    """Write a model's parameters and results to `path`."""
    parameters = model.get_params(deep=False)
    results = {name: value for name, value in vars(model).items() if name not in parameters}
    kept = {name: value for name, value in parameters.items() if name not in _NOT_SAVED}
    if not isinstance(kept.get("random_state"), int):
        kept.pop("random_state", None)
    write_archive(Path(path), {"model": type(model).__name__, "parameters": kept, **results})


def load(path: str | PathLike[str]) -> Any:
    """Open a saved model, of this release or of any earlier one.

    Parameters
    ----------
    path : path
        A file that a model's `save` wrote, or a `_model.npz` file of the command line. It holds
        NumPy arrays and JSON but no pickle, so opening it runs no foreign code.

    Returns
    -------
    estimator
        The fitted model, of the class that was saved.

    References
    ----------
    The format of the arrays is described in `numpy.lib.format`.

    Examples
    --------
    >>> import boldscout
    >>> from boldscout.simulate.networks import simulate_networks
    >>> series, _ = simulate_networks(200, 40, 3)
    >>> boldscout.TimecourseMixture(3).fit(series).save("networks.npz")
    >>> boldscout.load("networks.npz").means_.shape
    (3, 40)
    """
    stored = read_archive(Path(path))
    if not isinstance(stored, dict) or stored.get("model") not in boldscout.__all__:
        raise Problem(Path(path), "holds no model", "Use a file that ends in _model.npz").error()
    model = getattr(boldscout, stored.pop("model"))(**stored.pop("parameters"))
    model._restore(stored)
    return model
