"""Small made-up images and classifiers, and their Shapley values by brute force."""

import warnings
from itertools import permutations

import numpy as np
import pytest
import torch
from PIL import Image

from isv_xai import explain

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
RECIPE = {"input_size": 24, "mean": MEAN, "std": STD}


def grid(rows, columns, shape=(24, 24)):
    """rows × columns rectangular regions, numbered row by row."""
    y, x = np.indices(shape)
    return y * rows // shape[0] * columns + x * columns // shape[1]


def quarters(image):
    return grid(2, 2, image.shape[:2])


def photo(height=24, width=24, seed=0):
    """Smooth colours with no symmetry, so that any flip, swap or shift shows."""
    coarse = np.random.default_rng(seed).integers(0, 256, (5, 6, 3), dtype=np.uint8)
    return np.array(Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC))


def normalise(pixels, mean=MEAN, std=STD):
    return torch.tensor((np.asarray(pixels) / 255 - mean) / std, dtype=torch.float32).permute(2, 0, 1)


def small_net(classes=3, channels=3, seed=0):
    """Has batch norm and dropout, so that training mode would show."""
    torch.manual_seed(seed)
    net = torch.nn.Sequential(
        torch.nn.Conv2d(channels, 4, 3, padding=1),
        torch.nn.BatchNorm2d(4),
        torch.nn.Tanh(),
        torch.nn.AdaptiveAvgPool2d(2),
        torch.nn.Flatten(),
        torch.nn.Dropout(0.5),
        torch.nn.Linear(16, classes),
    )
    net[-1].weight.data *= 4
    return net.eval()


class Lambda(torch.nn.Module):
    """A function as a module, for exporting."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def exported(model, example, folder, **options):
    """The path of the model as an ONNX file."""
    pytest.importorskip("onnx")
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(model.eval(), example, folder / "model.onnx", dynamo=False, **options)
    return folder / "model.onnx"


def quick(image=None, model=None, **options):
    """An exact explanation over four regions."""
    defaults = {"k": 2, "segments": quarters, "preprocess": RECIPE, "backend": "torch"}
    return explain(
        photo() if image is None else image, small_net() if model is None else model, **defaults | options
    )


def probability(model, inputs, target):
    with torch.no_grad():
        outputs = model(inputs[None])
    return float(getattr(outputs, "logits", outputs).softmax(1)[0, target])


def shapley_by_orders(worth, inputs, baseline, segments):
    """`worth` maps one (C, H, W) tensor to a number."""

    def value(shown):
        return worth(torch.where(torch.from_numpy(np.isin(segments, shown)), inputs, baseline))

    orders = list(permutations(range(segments.max() + 1)))
    values = np.zeros(len(orders[0]))
    for order in orders:
        values[list(order)] += np.diff([value(order[:size]) for size in range(len(order) + 1)])
    return values / len(orders)


def assert_same(result, other):
    assert (result.target, result.regions, result.probability) == (
        other.target,
        other.regions,
        other.probability,
    )
    for name in ("image", "segments", "values", "values_error", "matrix"):
        np.testing.assert_array_equal(getattr(result, name), getattr(other, name))
