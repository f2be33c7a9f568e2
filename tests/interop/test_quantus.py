import numpy as np
import pytest
import torch

from isv_xai.interop import explain_func
from tests.classifiers import grid, quarters, small_net

quantus = pytest.importorskip("quantus")

INPUTS = np.random.default_rng(0).uniform(0.5, 1, (2, 3, 24, 24)).astype(np.float32)
CALL = {"x_batch": INPUTS, "y_batch": np.array([0, 1]), "device": "cpu", "explain_func": explain_func}
QUIET = {"disable_warnings": True, "display_progressbar": False}


class Corners(torch.nn.Module):
    """Class 0 sees only the top left quarter, and class 1 only the bottom right."""

    def forward(self, batch):
        return 4 * torch.stack([batch[..., :12, :12], batch[..., 12:, 12:]], dim=1).mean(dim=(2, 3, 4))


@pytest.mark.filterwarnings("ignore:The baseline alone")
def test_a_localisation_metric_finds_each_targets_evidence():
    truth = np.stack([grid(2, 2) == 0, grid(2, 2) == 3])[:, None].astype(float)
    for masks, expected in ((truth, 1), (truth[::-1].copy(), 0)):
        scores = quantus.RelevanceMassAccuracy(**QUIET)(
            model=Corners().eval(), s_batch=masks, explain_func_kwargs={"segments": quarters, "k": 1}, **CALL
        )
        np.testing.assert_allclose(scores, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The baseline alone")
def test_a_robustness_metric_calls_it_on_perturbed_inputs():
    np.random.seed(0)  # noqa: NPY002 (Quantus draws from the global stream)
    metric = quantus.MaxSensitivity(nr_samples=2, lower_bound=0.01, **QUIET)
    scores = metric(model=small_net(), explain_func_kwargs={"segments": quarters}, **CALL)
    assert all(0 < score < 0.1 for score in scores)
