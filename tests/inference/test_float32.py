import pytest
import torch

from isv_xai.inference.float32 import in_float32

pytestmark = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")


def switches():
    backends = torch.backends
    return [
        each.fp32_precision for each in (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul)
    ]


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.backends.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize("level", ["high", "medium"])
def test_rounding_allowed_by_the_older_switch_is_off_inside_and_back_outside(level):
    torch.set_float32_matmul_precision(level)
    before = switches()
    with in_float32(torch.device("cuda")):
        assert set(switches()) <= {"ieee", "none"}
        assert not torch.backends.cudnn.allow_tf32
    assert (switches(), torch.get_float32_matmul_precision()) == (before, level)
    assert torch.backends.cudnn.allow_tf32


def test_rounding_allowed_by_the_newer_switch_is_off_inside_and_still_inherited_outside():
    torch.backends.fp32_precision = "tf32"
    before = switches()
    with in_float32(torch.device("cuda")):
        assert set(switches()) <= {"ieee", "none"}
    assert switches() == before
    torch.backends.fp32_precision = "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"
