"""Reading approval ballots from files of any format."""

import os
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

from isv_xai.common.files import PathLike
from isv_xai.elections.actual_files import read_actual as read_actual  # programs import it from here
from isv_xai.elections.ballot_tables import TITLES, parse_ballot_table
from isv_xai.elections.ballots import Ballots, Tally
from isv_xai.elections.non_party_columns import suspect_answers
from isv_xai.elections.pabulib import is_pabulib, parse_pabulib
from isv_xai.elections.preflib import is_preflib, parse_preflib
from isv_xai.errors import IsvError, did_you_mean, warn
from isv_xai.games.players import as_names, braces
from isv_xai.tables.names import Roster
from isv_xai.tables.reading import fold, parse_table, read_content, tidy
from isv_xai.tables.vocabulary import NameKind, classify_name


def read_ballots(
    files: PathLike | Iterable[PathLike],
    *,
    categories: int | None = None,
    ignore: Iterable[str] = (),
    encoding: str | None = None,
) -> Ballots:
    """Read approval ballots, pooling several files by candidate name.

    Args:
        files: One or more PrefLib .cat, Pabulib .pb, CSV or .xlsx files.
        categories: How many of a ballot's first categories or ranks count as approval. Needed where
            ballots have more than two categories, or rank projects.
        ignore: Columns and answers that are no parties.
        encoding: The files' encoding, if it is not recognised.

    Returns:
        The ballots, with the candidates in order of first appearance.
    """
    if categories is not None and (not isinstance(categories, Integral) or categories < 1):
        raise IsvError(f"categories={categories!r} approves nobody. Pass a whole number of at least 1.")
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise IsvError("No ballot file was given. Name at least one.")
    source, ignored = ", ".join(map(str, paths)), [tidy(str(name)) for name in as_names(ignore)]
    roster, pooled, slates, seen = Roster(), Tally(), {}, set()
    titles, budgets = list[str](), 0
    for path in paths:
        content = read_content(path, encoding)
        if Path(path).resolve() in seen:
            raise IsvError(f"{path} is given twice, which would count its voters twice. Name it once.")
        seen.add(Path(path).resolve())
        if isinstance(content, str) and is_pabulib(path, content):
            slates[path], tally = parse_pabulib(path, content, roster, categories)
            budgets += 1
        elif isinstance(content, str) and is_preflib(path, content):
            slates[path], tally = parse_preflib(path, content, roster, categories)
        else:
            table = parse_table(path, content, titles=TITLES, ragged=True)
            slates[path], tally = parse_ballot_table(table, roster, set(map(fold, ignored)))
            titles += table.header.cells
        pooled.update(tally)
    for name in ignored:
        if fold(name) not in map(fold, known := (*roster.names, *titles)):
            hint = did_you_mean(name, known) or " Check --ignore."
            raise IsvError(f"{source}: there is no column or answer {name!r} to ignore.{hint}")
    names = [name for name in roster.names if fold(name) not in map(fold, ignored)]
    if budgets > 1:
        warn(f"{source}: projects are pooled by id, which is right only if the files number them alike.")
    parties = names if budgets else _parties(source, names)
    for path, slate in slates.items():
        # Escaped, so that a name cannot steer the terminal.
        if slate and (absent := [repr(name)[1:-1] for name in parties if name not in slate]):
            warn(f"{path} does not list {braces(absent)}, so its voters count as not approving them.")
    try:
        ballots = Ballots.from_approvals(_restricted(pooled, set(parties)), parties)
    except IsvError as error:
        raise IsvError(f"{source}: {error}") from error
    if not budgets:
        for name, reason in suspect_answers(ballots).items():
            warn(f"{source}: {name!r} {reason}. If it is no party, leave it out with --ignore.")
    return ballots


def _parties(source: str, names: list[str]) -> list[str]:
    """The names, less answers such as "none of these"."""
    kinds = {name: classify_name(name) for name in names}
    parties = [name for name in names if kinds[name] in (NameKind.NAME, NameKind.DOUBTFUL)]
    for name, kind in kinds.items():
        if kind is NameKind.DOUBTFUL:
            warn(f"{source}: {name!r} is counted as a party. If it is none, leave it out with --ignore.")
        elif kind is not NameKind.NAME:
            warn(f"{source}: {name!r} is taken for no party, and approves nobody. If it is one, rename it.")
    return parties


def _restricted(tally: Tally, parties: set[str]) -> Tally:
    kept = Tally()
    for approved, count in tally.items():
        kept[tuple(name for name in approved if name in parties)] += count
    return kept
