import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances, silhouette_score

from isv_xai.evaluation.clustering import best_clustering, k_means, silhouettes


def points(seed, count=10):
    return np.random.default_rng(seed).random((count, 2))


def test_silhouettes_equal_scikit_learns_with_lone_points_and_empty_clusters():
    labels = np.random.default_rng(0).integers(7, size=(30, 10))
    expected = [silhouette_score(points(0), row) for row in labels]
    assert silhouettes(pairwise_distances(points(0)), labels) == pytest.approx(expected)


def test_each_start_ends_where_scikit_learns_does():
    cloud = points(1, 40)
    starts = np.stack([cloud[first : first + 4] for first in range(10)])
    expected = [KMeans(4, init=start, n_init=1, tol=0).fit(cloud).labels_ for start in starts]
    assert np.array_equal(k_means(cloud, starts), expected)


@pytest.mark.parametrize("seed", range(2))
def test_the_best_is_no_worse_than_scikit_learns_best_of_each_count(seed):
    cloud = points(seed)
    fits = (KMeans(count, n_init=10, random_state=0).fit_predict(cloud) for count in range(2, 10))
    theirs = max(silhouette_score(cloud, labels) for labels in fits)
    assert theirs - 1e-9 <= best_clustering(cloud).silhouette < theirs + 0.05


def test_three_tight_groups_are_found_in_any_order():
    groups = np.arange(10) % 3
    cloud = np.array([[0, 0], [5, 0], [0, 5]])[groups] + points(2) / 10
    found = best_clustering(cloud)
    assert (found.clusters, found.silhouette) == (3, pytest.approx(silhouette_score(cloud, groups)))
    assert best_clustering(cloud[::-1]) == found


def test_fewer_than_three_distinct_points_have_no_silhouette():
    assert best_clustering(points(0, 2)) is None
    assert best_clustering(points(0, 2)[[0, 1, 1, 0]]) is None
