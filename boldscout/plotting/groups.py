"""The figure of one contrast between people."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from boldscout.derivatives.colors import color
from boldscout.evaluation.group_differences import LEVEL
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure, plain


def contrast_figure(tests: pd.DataFrame) -> Figure:
    """Of one contrast's rows of the table of tests: sizes beside profiles or couplings."""
    is_size = tests["measure"] == "size"
    sizes, others = tests[is_size], tests[~is_size]
    height = min(1.9 + 0.22 * len(sizes), 9)
    figure, (left, right) = new_figure(7.5, height, 1, 2, sharey=True, width_ratios=(2, 3))
    left.axvline(0, color=GREY, linewidth=0.6)
    for row, test in enumerate(sizes.to_dict("records")):
        ink = color(test["index"])
        left.plot([100 * test["ci_low"], 100 * test["ci_high"]], [row, row], color=ink)
        face = ink if test["p_corrected"] < LEVEL else "white"
        left.plot(100 * test["estimate"], row, "o", color=ink, markerfacecolor=face, markersize=5)
    left.set_xlabel(f"Size (% of voxels): {plain(tests['contrast'].iloc[0], 30)}")
    features = list(dict.fromkeys(others["feature"]))
    rows, columns = (
        others["index"].to_numpy() - 1,
        pd.Index(features).get_indexer(others["feature"]),
    )
    effects = np.full((len(sizes), len(features)), np.nan)
    effects[rows, columns] = others["effect_size"]
    limit = np.nanmax(np.abs(effects), initial=1)
    image = right.imshow(effects, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    found = (others["p_corrected"] < LEVEL).to_numpy()
    right.plot(columns[found], rows[found], "o", color=INK, markeredgecolor="white", markersize=5)
    name_ticks(right, features)
    name_ticks(
        left, [f"{index} {name}" for index, name in sizes[["index", "name"]].to_numpy()], axis="y"
    )
    right.set_xlabel(others["measure"].iloc[0].capitalize())
    bar = figure.colorbar(image, shrink=0.8)
    bar.set_label("Effect size (SD)", size=9, color=INK)
    bar.ax.tick_params(labelsize=8, colors=INK)
    return figure
