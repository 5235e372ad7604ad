"""What sources are compared with: voxels, or SVD or ICA components, and a standard classifier."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn.decomposition import FastICA
from sklearn.linear_model import LogisticRegression

from boldscout.arrays import Floats, Integers

VOXEL_MEANS = "voxels, naive Bayes"
_MOST_COMPONENTS = 60  # as in Gershman et al. (2011)
_ICA_ITERATIONS = 100  # on so few images FastICA often never converges


@dataclass(frozen=True, eq=False)
class Prediction:
    """What one method makes of one subject's fold. Classes are those it was trained on."""

    probabilities: Floats  #: (held-out images, classes)
    class_maps: Floats  #: (classes, voxels)
    components: Floats | None  #: (components, voxels)


def baselines(
    images: Floats, labels: Integers, held_out: Floats, n_components: int
) -> Iterator[tuple[str, Prediction]]:
    """Train on `images`, whose `labels` count from 0, with each voxel standardised."""
    mean, deviation = images.mean(axis=0), images.std(axis=0)
    deviation[deviation == 0] = np.inf
    train, test = (images - mean) / deviation, (held_out - mean) / deviation
    deviation[np.isinf(deviation)] = 0
    # There are far fewer images than voxels, so the SVD comes from the images' Gram matrix.
    values, vectors = np.linalg.eigh((train @ train.T).astype(float))
    kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1]
    axes = (vectors[:, kept] / np.sqrt(values[kept])).T.astype(train.dtype) @ train
    scores, test_scores = train @ axes.T, test @ axes.T

    maps = _class_means(images, labels)
    yield VOXEL_MEANS, Prediction(_naive_bayes(train, labels, test), maps, None)
    # With a ridge penalty, all components together are the same as all voxels.
    yield "voxels, logistic", Prediction(_logistic(scores, labels, test_scores), maps, None)

    count = min(n_components, len(axes), _MOST_COMPONENTS)
    scores, test_scores, axes = scores[:, :count], test_scores[:, :count], axes[:count]
    maps = mean + deviation * (_class_means(scores, labels) @ axes)
    ica = FastICA(max_iter=_ICA_ITERATIONS, random_state=0)
    independent = ica.fit_transform(scores)
    for name, features, test_features, components in (
        ("SVD", scores, test_scores, axes),
        ("ICA", independent, ica.transform(test_scores), ica.mixing_.T.astype(axes.dtype) @ axes),
    ):
        for classifier, decode in (("naive Bayes", _naive_bayes), ("logistic", _logistic)):
            probabilities = decode(features, labels, test_features)
            yield f"{name}, {classifier}", Prediction(probabilities, maps, components)


def _class_means(features: Floats, labels: Integers) -> Floats:
    return np.array([features[labels == label].mean(axis=0) for label in range(labels.max() + 1)])


def _naive_bayes(features: Floats, labels: Integers, test: Floats) -> Floats:
    """Classes are equally likely, and share variances: each has too few images for its own."""
    means = _class_means(features, labels)
    variances = np.var(features - means[labels], axis=0) + 1e-6 * features.var(axis=0).max()
    filters = means / variances
    probabilities: Floats = softmax(test @ filters.T - np.sum(filters * means, axis=1) / 2, axis=1)
    return probabilities


def _logistic(features: Floats, labels: Integers, test: Floats) -> Floats:
    if labels.max() == 0:
        return np.ones((len(test), 1))
    probabilities: Floats = LogisticRegression().fit(features, labels).predict_proba(test)
    return probabilities
