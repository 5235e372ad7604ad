"""What the columns of the blobs' tables mean."""

from boldscout.models.blobs.posterior import LEVELS
from boldscout.models.diagnostics import R_HAT_LIMIT

_SCOPE = {"between": "between groups", "within": "between the maps of a group (or of the study)"}
_ESTIMATES = {
    **{axis: f"The {axis} coordinate of the blob's centre, in mm" for axis in "xyz"},
    "height": "The blob's peak above the background, in the units of the contrast",
    "extent": "The volume above half of the blob's height, in mm³",
    "occurrence": "The share of maps that have the blob",
    **{f"height_variance_{at}": f"The variance of height {_SCOPE[at]}" for at in LEVELS},
    **{
        f"position_variance_{at}": f"The variance of position along one axis {_SCOPE[at]}, in mm²"
        for at in LEVELS
    },
    "difference": "The first group's value less the second's, in the units of the quantity",
}
COLUMNS = {
    **{name: f"{meaning}." for name, meaning in _ESTIMATES.items()},
    **{
        f"{name}_{end}": f"The {end} end of the 95% credible interval of {name}."
        for name in _ESTIMATES
        for end in ("low", "high")
    },
    **{
        f"fwhm_{axis}": f"The blob's full width at half maximum along {axis}, in mm."
        for axis in "xyz"
    },
    **{
        f"position_variance_{at}_{axis}": f"The variance of {axis} {_SCOPE[at]}, in mm²."
        for at in LEVELS
        for axis in "xyz"
    },
    "converged": f"Whether the chains agree on the blob: R-hat is at most {R_HAT_LIMIT}.",
    "chain_spread": "The largest distance between two chains' median centres, in mm.",
    "contrast": "The contrast whose maps were fitted.",
    "existence": "The posterior probability that the blob exists.",
    "group_occurrence": "The share of groups in which at least one map probably has the blob.",
    "r_hat": "Rank-normalised split R-hat of height and position, at its worst.",
    "ess": "The effective sample size of height and position, at its worst.",
    "map": "The contrast map.",
    "group": "The group.",
    "presence": "The posterior probability that this map has the blob.",
    "first": "One group.",
    "second": "The group that it is compared with.",
    "quantity": "What is compared: height, x, y or z (mm), or occurrence.",
    "probability": "The posterior probability that the difference is positive.",
    "left_out": "What each fold left out: one image of each group, or a whole group.",
    "random_effects": "The map's held-out log predictive probability under the model with random "
    "effects, less that under noise alone.",
    "fixed_blobs": "The same under the model whose blobs are alike in all maps that have them.",
}
