"""Other Shapley estimators, on the same game: one feature per region, absent when 0."""

import warnings

import numpy as np
import torch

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


def captum_kernel(game, budget, seed):
    from captum.attr import KernelShap

    return _captum(KernelShap, game, budget, seed)


def captum_sampling(game, budget, seed):
    from captum.attr import ShapleyValueSampling

    return _captum(ShapleyValueSampling, game, (budget - 1) // game.n, seed)


def _captum(method, game, samples, seed):
    torch.manual_seed(seed)
    attributor = method(lambda rows: torch.tensor(game(rows.numpy()), dtype=torch.float32))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = attributor.attribute(
            torch.ones(1, game.n), baselines=0, n_samples=samples, perturbations_per_eval=BATCH
        )
    return found[0].numpy().astype(np.float64)


PEERS = {
    "shap KernelExplainer": shap_kernel,
    "Captum ShapleyValueSampling": captum_sampling,
    "Captum KernelShap": captum_kernel,
}
