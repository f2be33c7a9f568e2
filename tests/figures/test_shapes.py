import numpy as np
from scipy.spatial.distance import pdist

from isv_xai.figures.shapes import place_dots, shapes


def test_a_rings_number_lies_on_the_ring_and_its_hole_is_outlined():
    segments = np.zeros((20, 30), int)
    segments[4:16, 4:26] = 1
    (ring,) = shapes(segments, [0])
    x, y = ring.anchor.astype(int)
    assert segments[y, x] == 0
    extents = sorted([*line.min(axis=0), *line.max(axis=0)] for line in ring.outlines)
    assert extents == [[-0.5, -0.5, 29.5, 19.5], [3.5, 3.5, 25.5, 15.5]]


def test_crowded_dots_step_aside_and_stay_in_the_image():
    anchors = np.array([[50.0, 50], [52, 50], [50, 52], [20, 20], [0, 0], [1, 0]])
    dots = place_dots(anchors, 10, (100, 100))
    assert pdist(dots).min() >= 10
    assert dots.min() >= 4.5
    assert dots[[0, 3]].tolist() == [[50, 50], [20, 20]]
    assert np.linalg.norm(dots - anchors, axis=1).max() < 20
