"""Timing a call, and changing an explainer's options without compiling its model again."""

import time
from dataclasses import replace


def timed(function, *arguments, **options):
    """The function's result, and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def reconfigure(explainer, **options):
    """Change options that a new explainer would take, but keep the compiled model."""
    explainer._config = replace(explainer._config, **options)
