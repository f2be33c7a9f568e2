"""JSON that keeps repeated keys and exact decimals, and can say on which line a value stands."""

import json
import re
from dataclasses import dataclass
from typing import Any

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError
from isv_xai.tables.reading import error_at, read_text

BETWEEN_VALUES = re.compile(r"[\s,:]*")


class Pairs(tuple[tuple[str, Any], ...]):
    """A JSON object as its (key, value) pairs, in the file's order."""


class Numeral(str):
    """A JSON decimal as it was written. Integers are kept as plain text."""

    __slots__ = ()


@dataclass(frozen=True)
class Document:
    path: PathLike
    text: str
    root: Any

    def error(self, message: str, *route: int) -> IsvError:
        """An error at the value reached by taking the route's entries, one container after another."""
        skip = json.JSONDecoder(parse_int=str, parse_float=Numeral).raw_decode
        offset = self._next(0)
        for entry in route:
            keyed = self.text[offset] == "{"
            offset = self._next(offset + 1)
            for _ in range(2 * entry + 1 if keyed else entry):
                offset = self._next(skip(self.text, offset)[1])
        return error_at(self.path, self.text.count("\n", 0, offset) + 1, message)

    def _next(self, offset: int) -> int:
        gap = BETWEEN_VALUES.match(self.text, offset)
        return gap.end() if gap else offset


def read_json(path: PathLike, encoding: str | None = None) -> Document:
    text = read_text(path, encoding)
    try:
        root = json.loads(
            text, object_pairs_hook=Pairs, parse_int=str, parse_float=Numeral, parse_constant=Numeral
        )
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON. {_remedy(error)}.") from error
    except RecursionError as error:
        raise IsvError(f"{path} is nested too deeply. Check that it is the right file.") from error
    return Document(path, text, root)


def _remedy(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if after.startswith(("//", "/*", "#")):
        return "Remove the comment"
    if before.endswith(",") and after.startswith(("}", "]")):
        return "Remove the comma after the last item"
    return f"{error.msg.removesuffix(' at')} at column {error.colno}"
