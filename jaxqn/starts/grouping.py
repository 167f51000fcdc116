"""Grouping points that coincide to a tolerance, in about the time it takes to sort them."""

import numpy as np


def group(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each row, the first row of its group. No row lies further than `tolerance` from
    that leader in any coordinate, and any two leaders lie further apart than that."""
    _, first, cluster = np.unique(
        _clusters(points, tolerance), return_index=True, return_inverse=True
    )
    leaders = first[cluster]
    strays = np.zeros(len(points), dtype=bool)
    for column in points.T:
        strays |= np.abs(column - column[leaders]) > tolerance
    # Only clusters that are chains of close points, as along a flat valley, need a search.
    if (chained := np.flatnonzero(np.isin(cluster, cluster[strays]))).size:
        leaders[chained] = chained[_follow_leaders(points[chained], tolerance)]
    return leaders


def _clusters(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Labels that differ wherever, in some coordinate, a gap separates two points."""
    labels, bound = np.zeros(len(points), dtype=np.int64), 1
    for column in points.T:
        ordered = np.sort(column)
        cuts = ordered[1:][np.diff(ordered) > tolerance]
        if bound * (len(cuts) + 1) > 2**62:
            labels, bound = np.unique(labels, return_inverse=True)[1], len(points)
        labels = labels * (len(cuts) + 1) + np.searchsorted(cuts, column, side="right")
        bound *= len(cuts) + 1
    return labels


def _follow_leaders(points: np.ndarray, tolerance: float) -> np.ndarray:
    from scipy.spatial import KDTree  # JAX itself requires SciPy

    tree = KDTree(points)
    distance, _ = tree.query(points, k=2, p=np.inf, distance_upper_bound=2 * tolerance)
    leaders = np.where(distance[:, 1] > tolerance, np.arange(len(points)), -1)
    for row in np.flatnonzero(leaders < 0):
        if leaders[row] < 0:
            near = np.array(tree.query_ball_point(points[row], tolerance, p=np.inf))
            leaders[near[leaders[near] < 0]] = row
    return leaders
