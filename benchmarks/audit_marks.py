"""Marks to plant on photographs. Each draws on a transparent layer of SIDE × SIDE pixels."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageFont
from PIL.ImageDraw import ImageDraw

SIDE = 128
Mark = Callable[[ImageDraw, Generator], None]


def anywhere(rng: Generator, width: int, height: int) -> tuple[int, int]:
    return int(rng.integers(1, SIDE - width)), int(rng.integers(1, SIDE - height))


def write(pen: ImageDraw, corner: tuple[int, int], text: str, size: int, colour: tuple[int, ...]) -> None:
    pen.text(corner, text, fill=colour, font=ImageFont.load_default(size))


def border(pen: ImageDraw, rng: Generator) -> None:
    pen.rectangle([0, 0, SIDE - 1, SIDE - 1], outline="white", width=int(rng.integers(4, 7)))


def barcode(pen: ImageDraw, rng: Generator) -> None:
    x, y = anywhere(rng, 34, 18)
    pen.rectangle([x, y, x + 33, y + 17], fill="white")
    for left in x + 2 + np.flatnonzero(rng.random(30) < 0.5):
        pen.line([left, y + 2, left, y + 15], fill="black")


def price(pen: ImageDraw, rng: Generator) -> None:
    x, y = anywhere(rng, 32, 18)
    pen.rounded_rectangle([x, y, x + 31, y + 17], radius=5, fill="orangered")
    write(pen, (x + 4, y + 1), f"${rng.integers(10, 100)}", 13, (255, 255, 255))


def swatches(pen: ImageDraw, rng: Generator) -> None:
    top = int(rng.integers(1, SIDE - 51))
    for place, colour in enumerate(("red", "lime", "blue", "yellow", "magenta")):
        pen.rectangle([1, top + 10 * place, 11, top + 10 * place + 9], fill=colour)


def letter(pen: ImageDraw, rng: Generator) -> None:
    x, y = (int(rng.choice([3, SIDE - 23])) for _ in range(2))
    pen.rectangle([x, y, x + 19, y + 19], fill="black")
    write(pen, (x + 4, y - 1), "R", 18, (255, 255, 255))


def cross(pen: ImageDraw, rng: Generator) -> None:
    side = int(rng.integers(18, 28))
    x, y = anywhere(rng, side, side)
    third = side // 3
    pen.rectangle([x, y, x + side, y + side], fill="seagreen")
    pen.rectangle([x + third, y + 2, x + side - third, y + side - 2], fill="white")
    pen.rectangle([x + 2, y + third, x + side - 2, y + side - third], fill="white")


def caption(pen: ImageDraw, rng: Generator) -> None:
    pen.rectangle([0, SIDE - 14, SIDE, SIDE], fill=(25, 25, 90))
    write(
        pen, (int(rng.integers(2, 16)), SIDE - 14), f"Lot {rng.integers(10**5)} in stock", 11, (255, 255, 255)
    )


def hazard(pen: ImageDraw, rng: Generator) -> None:
    x, y = anywhere(rng, 28, 25)
    pen.polygon([(x + 14, y), (x + 27, y + 24), (x, y + 24)], fill="gold", outline="black", width=2)
    write(pen, (x + 12, y + 6), "!", 16, (0, 0, 0))


def scale_bar(pen: ImageDraw, rng: Generator) -> None:
    x, y = int(rng.integers(2, 12)), SIDE - int(rng.integers(10, 16))
    for place in range(6):
        left = x + 8 * place
        pen.rectangle([left, y, left + 7, y + 7], fill="white" if place % 2 else "black", outline="black")


def play(pen: ImageDraw, rng: Generator) -> None:
    x, y = SIDE // 2 - 15, SIDE // 2 - 11
    pen.rounded_rectangle([x, y, x + 29, y + 21], radius=5, fill="red")
    pen.polygon([(x + 11, y + 5), (x + 21, y + 11), (x + 11, y + 17)], fill="white")


def pin(pen: ImageDraw, rng: Generator) -> None:
    x, y = anywhere(rng, 20, 28)
    pen.polygon([(x + 2, y + 14), (x + 17, y + 14), (x + 10, y + 27)], fill="darkviolet")
    pen.ellipse([x, y, x + 19, y + 19], fill="darkviolet")
    pen.ellipse([x + 6, y + 6, x + 13, y + 13], fill="white")


def agency(pen: ImageDraw, rng: Generator) -> None:
    write(pen, anywhere(rng, 104, 24), "stockimages", 18, (255, 255, 255, 170))


def proof(pen: ImageDraw, rng: Generator) -> None:
    x, y = anywhere(rng, 76, 28)
    pen.rectangle([x, y, x + 75, y + 27], outline=(255, 255, 255, 150), width=2)
    write(pen, (x + 5, y + 1), "PROOF", 20, (255, 255, 255, 150))


def drawn(image: Image.Image, mark: Mark, rng: Generator) -> tuple[Image.Image, np.ndarray]:
    """The image with the mark on it, and the pixels that the mark touched."""
    layer = Image.new("RGBA", image.size)
    mark(ImageDraw(layer), rng)
    marked = image.copy()
    marked.paste(layer, mask=layer)
    return marked, np.asarray(layer)[..., 3] > 0
