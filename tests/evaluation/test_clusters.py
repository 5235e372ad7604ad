"""Which clusters of a t map count as missed."""

import numpy as np

from boldscout.evaluation.clusters import describe_clusters, missed_clusters

AFFINE = np.diag([2.0, 2, 2, 1])


def t_map():
    t = np.zeros((20, 20, 20))
    t[2:4, 2:4, 2:4], t[3, 3, 3] = 7, 9
    t[12:15, 12:15, 12:15], t[13, 13, 13] = -7, -8
    t[18, 2, 2] = 20  # a single voxel
    t[8:11, 2:5, 12:15] = 4  # not significant after correction
    t[0] = np.nan
    return t


def test_without_spheres_every_significant_cluster_is_missed():
    missed = missed_clusters(t_map(), 100, AFFINE, np.zeros((0, 3)), np.zeros(0))
    assert missed.to_numpy().tolist() == [[26, 26, 26, -8, 27], [6, 6, 6, 9, 8]]
    assert describe_clusters(missed).startswith("27 voxels with t = -8.0 at (26, 26, 26) mm; 8")


def test_a_sphere_must_reach_the_cluster_and_have_its_sign():
    spheres = (t_map(), 100, AFFINE, np.array([(6, 6, 12.0), (26, 26, 26)]))
    assert missed_clusters(*spheres, np.array([7, 1])).empty
    assert missed_clusters(*spheres, np.array([5, 1]))["t"].tolist() == [9]
    assert missed_clusters(*spheres, np.array([7, 1]), np.array([1, 1]))["t"].tolist() == [-8]
