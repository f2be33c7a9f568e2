"""Made-up images, some with a red or a blue stamp, and a small model whose reliance on them is known."""

import numpy as np
import torch
from PIL import Image

from isv_xai.audit import audit

SIDE, STAMP = 48, 8
CLASSES = ["dark", "light"]
RED, BLUE = (255, 0, 0), (0, 0, 255)
SETTINGS = {
    "labels": CLASSES,
    "preprocess": {"input_size": SIDE, "crop_pct": 1, "mean": 0.0, "std": 1.0},
    "output": "logits",
    "segments": np.arange(36).reshape(6, 6).repeat(STAMP, axis=0).repeat(STAMP, axis=1),
    "baseline": "gray",
    "backend": "torch",
    "budget": 80,
    "threads": 1,
    "notify": lambda news: None,
}


class Waves(torch.nn.Module):
    """Random Fourier features of the local colour, which tell colours apart with no training or download."""

    def __init__(self):
        super().__init__()
        mixing = np.random.default_rng(0).normal(0, 5, (48, 3, 1, 1))
        self.register_buffer("mixing", torch.tensor(mixing, dtype=torch.float32))

    def forward(self, batch):
        return torch.sin(torch.nn.functional.conv2d(batch[..., 1::3, 1::3], self.mixing))


class Stamped(torch.nn.Module):
    """Calls an image light for its brightness. A whole stamp adds `red` or `blue` to those log-odds."""

    def __init__(self, red=6.0, blue=0.0):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.tensor([red, blue]))
        self.layers = Waves()

    def forward(self, batch):
        self.layers(batch)  # only the audit reads these
        green = batch[:, 1].median(dim=2).values.mean(dim=1)
        stamps = (batch[:, ::2] - batch[:, 1:2] - 0.5).relu().sum(dim=(2, 3)) / (0.5 * STAMP**2)
        light = 12 * (green - 0.5) + stamps @ self.gains
        return torch.stack([torch.zeros_like(light), light], dim=1)


def save_images(folder, colours=(RED,), scale=1, count=10):
    """Write CLASS/N.png, with each stamp on three dark and four light images. Returns the stamps' boxes."""
    rng, boxes = np.random.default_rng(0), {colour: {} for colour in colours}
    for name, level, stamped in zip(CLASSES, (80, 175), (3, 4), strict=True):
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = rng.integers(level - 30, level + 30, (SIDE // 4, SIDE // 4, 3), dtype=np.uint8)
            image = Image.fromarray(pixels).resize((scale * SIDE, scale * SIDE), Image.Resampling.BILINEAR)
            if number // stamped < len(colours):
                colour, (left, top) = colours[number // stamped], scale * STAMP * rng.integers(6, size=2)
                box = tuple(map(int, (left, top, left + scale * STAMP, top + scale * STAMP)))
                image.paste(colour, box)
                boxes[colour][f"{name}/{number}.png"] = box
            image.save(folder / name / f"{number}.png")
    return boxes


def audited(images, out, model=None, **options):
    return audit(images, model or Stamped(), out=out, **{**SETTINGS, **options})


def lies_on(member, boxes):
    """Whether a member's box holds the middle of its image's stamp, and is not much larger than the stamp."""
    left, top, right, bottom = member["box"]
    if (stamp := boxes.get(member["file"])) is None:
        return False
    x, y, side = (stamp[0] + stamp[2]) / 2, (stamp[1] + stamp[3]) / 2, stamp[2] - stamp[0]
    return left < x < right and top < y < bottom and max(right - left, bottom - top) <= 2.5 * side
