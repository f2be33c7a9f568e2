"""Griffe extensions for the API reference, which reads the source without running it."""

import inspect
import re
from pkgutil import resolve_name

import griffe

DECORATORS = "isv_xai.explaining.signatures."  # they fill in signatures and docstrings on import


class OptionsFromImport(griffe.Extension):
    """Shows what `help()` shows for the functions and classes that take their options from a config."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if _is_decorated(cls):
            _copy_docstring(cls)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        if _is_decorated(func):
            _copy_docstring(func)
            _copy_parameters(func)


class ExamplesAsCode(griffe.Extension):
    """Griffe reads `Examples:` as doctests, but `Example:` as prose."""

    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def _is_decorated(parsed: griffe.Class | griffe.Function) -> bool:
    return any(each.callable_path.startswith(DECORATORS) for each in parsed.decorators)


def _copy_docstring(parsed: griffe.Class | griffe.Function) -> None:
    if parsed.docstring:
        parsed.docstring.value = inspect.getdoc(resolve_name(parsed.path))


def _copy_parameters(parsed: griffe.Function) -> None:
    imported = inspect.signature(resolve_name(parsed.path)).parameters.values()
    parsed.parameters = griffe.Parameters(
        *(
            griffe.Parameter(
                each.name,
                annotation=re.sub(r"(\w+\.)+", "", inspect.formatannotation(each.annotation)),
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in imported
        )
    )
