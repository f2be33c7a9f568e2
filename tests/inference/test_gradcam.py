import numpy as np
import timm
import torch
from torch import nn

from isv_xai.images.baselines import inpainted
from isv_xai.inference.gradcam import grad_cam


def test_with_a_pooled_head_it_is_the_class_activation_map():
    torch.manual_seed(0)
    body = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.ReLU(inplace=True))
    network = nn.Sequential(body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3)).requires_grad_(
        False
    )
    image = torch.randn(3, 6, 10)
    expected = torch.einsum("c,chw->hw", network[3].weight[2], body(image)).relu() / 60
    assert expected.any()
    with torch.no_grad():
        assert np.allclose(grad_cam(network, image, np.eye(3)[2]), expected, atol=1e-7)
    assert not any(layer._forward_hooks for layer in network.modules())


def test_a_transformer_has_no_map():
    options = {"img_size": 16, "patch_size": 4, "embed_dim": 12, "depth": 1, "num_classes": 3}
    network = timm.create_model("vit_tiny_patch16_224", **options).eval()
    assert grad_cam(network, torch.zeros(3, 16, 16), np.eye(3)[0]) is None


def test_inpainting_carries_on_a_slope_and_forgets_what_was_there():
    slope = np.tile(np.arange(12, dtype=np.float32), (3, 12, 1))
    hidden = np.pad(np.ones((4, 4), dtype=bool), 4)
    assert np.allclose(inpainted(np.where(hidden, np.float32(50), slope), hidden), slope, atol=1e-3)
