"""Any Pillow image as opaque 8-bit sRGB."""

import io

from PIL import Image, ImageCms

from isv_xai.errors import first_line, warn

BACKDROP = "white"


def to_srgb(image: Image.Image) -> Image.Image:
    """8-bit RGB, with the colour profile applied and anything transparent laid on the backdrop."""
    profile = image.info.get("icc_profile")
    grey = image.mode in ("1", "L", "LA", "La")
    alpha = None
    if image.has_transparency_data:
        image = (image.convert("LA") if image.mode == "La" else image).convert("RGBA")
        alpha = image.getchannel("A")
    if profile and image.mode != "LAB":
        mode = "CMYK" if image.mode == "CMYK" else "L" if grey else "RGB"
        image = _apply_profile(image if image.mode == mode else image.convert(mode), profile)
    if image.mode != "RGB":
        image = image.convert("RGB")
    if alpha is not None:
        image = Image.composite(image, Image.new("RGB", image.size, BACKDROP), alpha)
    image.info = {}  # or a model's own transform might rotate it a second time
    return image


def _apply_profile(image: Image.Image, content: bytes) -> Image.Image:
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(content))
        # Converting between two vendors' sRGB would only add rounding.
        if ImageCms.getProfileDescription(profile).startswith("sRGB"):
            return image
        converted = ImageCms.profileToProfile(
            image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except (OSError, ImageCms.PyCMSError) as error:
        message = f"The image's colour profile cannot be used ({first_line(error)}), so it is ignored."
        warn(message)
        return image
    return converted or image
