"""Painting over part of a picture from its surroundings."""

import numpy as np
from numpy.typing import NDArray
from skimage.restoration import inpaint_biharmonic

from isv_xai.images.colours import Inputs


def inpainted(inputs: Inputs, hidden: NDArray[np.bool_]) -> Inputs:
    """Smoothly filled where `hidden`. With nothing left to paint from, each channel's mean."""
    if hidden.all():
        return np.broadcast_to(inputs.mean(axis=(1, 2), keepdims=True), inputs.shape).copy()
    return np.asarray(inpaint_biharmonic(inputs, hidden, channel_axis=0), dtype=np.float32)
