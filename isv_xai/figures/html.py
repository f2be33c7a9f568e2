"""What the HTML pages share: their templates, and images held within the page."""

import base64
import io

import numpy as np
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from numpy.typing import NDArray
from PIL import Image


def templates(package: str = "isv_xai.figures") -> Environment:
    """The Jinja templates in a package's `templates` folder, and the shared ones. They escape every value."""
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("isv_xai.figures")])
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined)


def data_uri(image: Image.Image | NDArray[np.uint8], file_format: str = "JPEG", quality: int = 85) -> str:
    """The image as a `data:` address, in one of Pillow's formats."""
    if not isinstance(image, Image.Image):
        image = Image.fromarray(image)
    file = io.BytesIO()
    image.save(file, file_format, quality=quality)
    return f"data:image/{file_format.lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
