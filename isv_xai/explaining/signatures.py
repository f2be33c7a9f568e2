"""Showing a config's options as a function's own arguments, to editors and to `help()`."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from isv_xai.explaining.config import ExplainerConfig, options_of

Options = ParamSpec("Options")
Documented = TypeVar("Documented", bound=Callable[..., Any])


def constructor_of(
    config: Callable[Options, ExplainerConfig],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, Options], None]]:
    """Decorate an `__init__` that hands its arguments to `config`, so that type checkers see that one's."""
    return lambda method: _with_signature(method, config)


def with_options(config: type[ExplainerConfig]) -> Callable[[Documented], Documented]:
    """Decorate a function or class: `config` fills in its `**options` and the rest of its `Args:`."""

    def decorate(documented: Documented) -> Documented:
        if inspect.isfunction(documented):
            _with_signature(documented, config)
        if documented.__doc__:  # python -OO strips it
            options, text = options_of(config), inspect.cleandoc(documented.__doc__)
            wrap = textwrap.TextWrapper(100, initial_indent=" " * 4, subsequent_indent=" " * 8).fill
            lines = [
                wrap(f"{name}: {options[name].described(python=True)}") + "\n"
                for name in inspect.signature(documented).parameters
                if name in options and f"\n    {name}: " not in text
            ]
            documented.__doc__ = re.sub(r"Args:\n(    .*\n)*", lambda own: own[0] + "".join(lines), text)
        return documented

    return decorate


def _with_signature(function: Documented, config: Callable[..., ExplainerConfig]) -> Documented:
    signature = inspect.signature(function)
    own = dict(signature.parameters)
    if own.pop("options", None):
        own |= {name: each for name, each in inspect.signature(config).parameters.items() if name not in own}
        vars(function)["__signature__"] = signature.replace(parameters=list(own.values()))
    return function
