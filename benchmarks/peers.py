"""Other Shapley estimators, on the same game: one feature per region, absent when 0."""

import json
import subprocess
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.borrowed import shapiq_python

BATCH = 64


class Remembered:
    """Counts a peer's evaluations, and pays once for those that its runs at several budgets share."""

    def __init__(self, game):
        self.n = game.n
        self.asked = 0
        self._game = game
        self._known = {}

    def __call__(self, rows):
        coalitions = np.asarray(rows) > 0.5
        self.asked += len(coalitions)
        keys = [row.tobytes() for row in np.packbits(coalitions, axis=1)]
        new = {key: index for index, key in enumerate(keys) if key not in self._known}
        if new:
            self._known.update(zip(new, self._game(coalitions[list(new.values())]), strict=True))
        return np.array([self._known[key] for key in keys])


def shap_kernel(game, budget, seed):
    import shap

    np.random.seed(seed)  # noqa: NPY002  shap draws from the global generator
    explainer = shap.KernelExplainer(game, np.zeros((1, game.n)))
    # Its default keeps ten features and zeroes the rest; its docs give l1_reg=0 to estimate them all.
    return explainer.shap_values(np.ones(game.n), nsamples=budget - 2, l1_reg=0, silent=True)


def captum_sampling(game, budget, seed):
    from captum.attr import ShapleyValueSampling

    torch.manual_seed(seed)
    attributor = ShapleyValueSampling(lambda rows: torch.tensor(game(rows.numpy()), dtype=torch.float32))
    with warnings.catch_warnings(action="ignore"):
        found = attributor.attribute(
            torch.ones(1, game.n), baselines=0, n_samples=(budget - 1) // game.n, perturbations_per_eval=BATCH
        )
    return found[0].numpy().astype(np.float64)


def shapiq(method, game, budget, seed):
    script = Path(__file__).with_name("shapiq_peer.py")
    command = [shapiq_python(), "-I", script, method, *map(str, (game.n, budget, seed))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        for message in map(json.loads, peer.stdout):
            if "values" in message:
                return np.array(message["values"])
            print(json.dumps(game(message["ask"]).tolist()), file=peer.stdin, flush=True)
    raise RuntimeError(f"shapiq's {method} failed; its message is above")


IN_PROCESS = {"shap KernelExplainer": shap_kernel, "Captum ShapleyValueSampling": captum_sampling}
PEERS = {f"shapiq {name}": partial(shapiq, name) for name in ("RegressionMSR", "OddSHAP")} | IN_PROCESS
