"""Slow, readable versions of what boldscout.evaluation computes."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.svm import SVC


def sum_matched(own, order, signed):
    """Add each subject's reordered profiles to the sums they match best."""
    sums = own[0][:, order[0]].astype(float)
    for profiles, conditions in zip(own[1:], order[1:], strict=True):
        shuffled = profiles[:, conditions]
        correlation = sums @ shuffled.T / np.linalg.norm(sums, axis=1, keepdims=True)
        similarity = correlation if signed else np.abs(correlation)
        for row, column in zip(*linear_sum_assignment(similarity, maximize=True), strict=True):
            sums[row] += shuffled[column] * (1 if signed else np.sign(correlation[row, column]))
    return sums


def pair_accuracy(profiles, categories, pair, n_folds=8):
    """The balanced accuracy of one two-class SVM for each fold."""
    samples = ((profiles.T - profiles.mean(axis=1)) / profiles.std(axis=1))[
        np.isin(categories, pair)
    ]
    labels = categories[np.isin(categories, pair)]
    folds = np.array([np.sum(labels[:at] == label) % n_folds for at, label in enumerate(labels)])
    predicted = labels.copy()
    for fold in set(folds):
        svm = SVC(kernel="linear", class_weight="balanced")
        svm.fit(samples[folds != fold], labels[folds != fold])
        predicted[folds == fold] = svm.predict(samples[folds == fold])
    return np.mean([np.mean(predicted[labels == name] == name) for name in pair])
