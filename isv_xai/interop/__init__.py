"""The explainer in the shapes that Captum and Quantus expect. Neither package is imported."""

from isv_xai.interop.captum import IndivisibleShapley
from isv_xai.interop.quantus import explain_func

__all__ = ["IndivisibleShapley", "explain_func"]
