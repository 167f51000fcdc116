"""Grouping points that coincide, in about the time it takes to sort them."""

import numpy as np


def group_overlapping(points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each row, the first row of its group. A point stands for the box of its radii, and
    joins the smallest such box that it meets."""
    low, high = points - radii, points + radii
    labels = np.zeros(len(points), dtype=np.int64)
    for lower, upper in zip(low.T, high.T, strict=True):
        order = np.argsort(lower)
        cuts = lower[order][1:][lower[order][1:] > np.maximum.accumulate(upper[order])[:-1]]
        labels = labels * (len(cuts) + 1) + np.searchsorted(cuts, lower, side="right")
        labels = np.unique(labels, return_inverse=True)[1]
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    leaders, order = first[labels], np.argsort(labels, kind="stable")
    # Only clusters whose boxes have no point in common need a search.
    edges = np.cumsum(sizes) - sizes
    is_chain = np.maximum.reduceat(low[order], edges) > np.minimum.reduceat(high[order], edges)
    for label in np.flatnonzero(is_chain.any(axis=1)):
        rows = order[edges[label] : edges[label] + sizes[label]]
        rows = rows[np.argsort(np.log(radii[rows] + 1e-300).sum(axis=1), kind="stable")]
        while rows.size:
            meets = ((low[rows] <= high[rows[0]]) & (high[rows] >= low[rows[0]])).all(axis=1)
            leaders[rows[meets]], rows = rows[meets].min(), rows[~meets]
    return leaders


def group_by_share(points: np.ndarray, starts: np.ndarray, share: float) -> np.ndarray:
    """`group`, in units of the spread of the starts, and relative for points that lie far out."""
    scale = np.ptp(starts, axis=0)
    scale = np.where(scale > 0, scale, np.abs(starts).max(axis=0))
    sizes = np.median(np.abs(points), axis=0)[scale > 0] / scale[scale > 0]
    scale = scale * np.clip(4 * sizes.max(initial=0), 1e-3, 1)  # less if the minima are far smaller
    scale = np.where(scale > 0, scale, np.ptp(points, axis=0))
    centred = points - np.median(points, axis=0)
    return group(np.arcsinh(centred / np.where(scale > 0, scale, 1)), share)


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
