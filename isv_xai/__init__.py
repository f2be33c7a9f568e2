"""Which k regions of this image made the classifier decide so?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from isv_xai.errors import IsvError, IsvWarning

if TYPE_CHECKING:
    from isv_xai.explaining.explainer import Explainer, explain
    from isv_xai.result.explanation import Explanation

__all__ = ["Explainer", "Explanation", "IsvError", "IsvWarning", "explain"]

# Loaded on first use, so that `import isv_xai` and `isv-xai --help` stay quick.
_HOMES = {
    "Explainer": "explaining.explainer",
    "explain": "explaining.explainer",
    "Explanation": "result.explanation",
}


def __getattr__(name: str) -> Any:
    if name == "audit":
        return import_module("isv_xai.audit")
    if name not in _HOMES:
        raise AttributeError(f"module 'isv_xai' has no attribute {name!r}")
    return getattr(import_module(f"isv_xai.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
