"""The picks at every stop of the page's sliders, so that the page needs no selector of its own."""

from isv_xai.figures.page import Choice, Sliders
from isv_xai.figures.subject import Subject
from isv_xai.games.selector import select
from isv_xai.result.stability import FIRM, pick_chances, redraw

KS = (*range(1, 21), 25, 30)
ALPHAS = tuple(step / 20 for step in range(21))
MOST_REDRAWN = 80_000  # values, which is 800 regions; past it, stability at every stop takes many seconds


def choices(result: Subject) -> Sliders:
    """The stops of k and of α, the result's own among them, and a choice for each pair."""
    n = len(result.values)
    ks = sorted({min(k, n) for k in KS} | {result.k})
    alphas = sorted({*ALPHAS, result.alpha})
    redrawn = redraw(result.values, result.values_error)

    def choose(k: int, alpha: float) -> Choice:
        selection = select(result.values, result.matrix, k, alpha)
        if redrawn.size > MOST_REDRAWN and (k, alpha) != (result.k, result.alpha):
            return Choice(selection.picks, selection.guarded, None)
        chances = pick_chances(selection, redrawn, result.matrix, alpha)
        return Choice(selection.picks, selection.guarded, chances[list(selection.picks)].tolist())

    return Sliders(ks, alphas, [[choose(k, alpha) for alpha in alphas] for k in ks], FIRM)
