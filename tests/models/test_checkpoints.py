import pytest
import torch
from safetensors.torch import save_file

from isv_xai import IsvError
from tests.classifiers import assert_same, quick, small_net

TRAINED = small_net(seed=7).state_dict()


@pytest.mark.parametrize(
    "save",
    [
        save_file,
        torch.save,
        lambda state, path: torch.save({"epoch": 3, "model_state_dict": state}, path),
        lambda state, path: torch.save(
            {"state_dict": {f"module.model.{k}": v for k, v in state.items()}}, path
        ),
    ],
    ids=["safetensors", "torch", "nested", "prefixed"],
)
def test_a_checkpoint_is_loaded_into_a_copy(tmp_path, save):
    save(TRAINED, tmp_path / "weights.bin")
    net = small_net()
    assert_same(quick(model=net, weights=tmp_path / "weights.bin"), quick(model=small_net(seed=7)))
    assert torch.equal(net[0].weight, small_net()[0].weight)


def test_code_in_a_checkpoint_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"0.weight": Trap()}, tmp_path / "trap.pt")
    with pytest.raises(IsvError, match="holds more than tensors"):
        quick(weights=tmp_path / "trap.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({key: value for key, value in TRAINED.items() if key != "6.bias"}, "lack '6.bias'"),
        ({**TRAINED, "7.weight": torch.zeros(1)}, "also hold '7.weight'"),
        (small_net(5).state_dict(), "another shape for '6.weight' and 1 more"),
        (torch.zeros(3), "no named tensors"),
    ],
)
def test_weights_that_do_not_fit_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "weights.pt")
    with pytest.raises(IsvError, match=message):
        quick(weights=tmp_path / "weights.pt")
