"""Whole calls at the default budget and under a time limit, and Grad-CAM's time."""

from functools import partial

import numpy as np
import timm
import torch

from benchmarks.accuracy import call
from benchmarks.subjects import BESIDE_PEERS, SUBJECTS, TIMED, VIT
from benchmarks.timing import timed
from isv_xai.inference.gradcam import grad_cam

TIME_LIMITS = (5, 15)
TURNS = 7


def run(journal, data):
    for name in TIMED:
        subject = SUBJECTS[name]
        call(journal, name, data, subject.budget)
        if subject.model != VIT:
            journal.once(partial(grad_cam_time, subject.model), section="grad-cam", model=subject.model)
    for seconds in TIME_LIMITS:
        call(journal, BESIDE_PEERS[0], data, None, f"time_limit={seconds}", time_limit=seconds)


def grad_cam_time(name):
    """With random weights, which cost the same to run."""
    network, image = timm.create_model(name).eval().requires_grad_(False), torch.randn(3, 224, 224)
    times = [timed(grad_cam, network, image, np.eye(1, 1000)[0])[1] for _ in range(TURNS)]
    return {"seconds": float(np.median(times))}
