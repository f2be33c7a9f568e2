"""Which players form one piece of evidence."""

import numpy as np

from isv_xai.games.blackbox import Integers
from isv_xai.games.selector import Standing, clearly_positive


def group(standing: Standing) -> list[Integers]:
    return [np.flatnonzero(clearly_positive(standing.values, standing.errors))][
        : int(clearly_positive(standing.values, standing.errors).any())
    ]
