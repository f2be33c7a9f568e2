"""A game of log-odds that pays for each coalition once, and keeps what it paid for in a file."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from scipy.special import logit

from isv_xai.common.files import atomic_write
from isv_xai.games.blackbox import BlackBox, Coalitions, Floats

MOST_RECOVERED = 20


class Ledger:
    """`open_game` is called only once a coalition is missing, so a full ledger needs no model."""

    def __init__(self, n: int, open_game: Callable[[], BlackBox], path: Path) -> None:
        self.n = n
        self.asked: set[bytes] = set()
        self._game = cache(open_game)
        self._path = path
        self._known: dict[bytes, float] = {}
        # A missing or damaged ledger only means paying again.
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(path) as file:
            log_odds = file["log_odds"] if "log_odds" in file else logit(file["values"])
            # Format 1 kept probabilities, and one too near 1 has lost its log-odds.
            sound = ("log_odds" in file) | (np.isfinite(log_odds) & (log_odds < MOST_RECOVERED))
            self._known = dict(
                zip(map(bytes, file["coalitions"][sound]), log_odds[sound].tolist(), strict=True)
            )
        self._saved = len(self._known)

    def __call__(self, coalitions: Coalitions, /) -> Floats:
        keys = [bytes(row) for row in np.packbits(coalitions, axis=1)]
        self.asked.update(keys)
        missing = {key: row for row, key in enumerate(keys) if key not in self._known}
        if missing:
            values = self._game()(coalitions[list(missing.values())]).ravel()
            self._known.update(zip(missing, values.tolist(), strict=True))
        return np.array([self._known[key] for key in keys])

    def save(self) -> None:
        if len(self._known) == self._saved:
            return
        packed = np.frombuffer(b"".join(self._known), np.uint8).reshape(len(self._known), -1)
        with atomic_write(self._path) as file:
            np.savez(file, coalitions=packed, log_odds=np.array(list(self._known.values())))
        self._saved = len(self._known)
