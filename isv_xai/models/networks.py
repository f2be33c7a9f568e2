"""Any model as a map from an NCHW batch to the numbers that a target reads, a row for each image."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.common.arrays import to_numpy
from isv_xai.common.locks import PROCESS_LOCK
from isv_xai.errors import IsvError
from isv_xai.models.eval_mode import eval_mode
from isv_xai.models.families.model_files import FileModel

# From what the model returned, the number of images and their shape, to the rows and what was assumed.
ReadOutput = Callable[[Any, int, tuple[int, int]], tuple[Any, str | None]]


@dataclass(frozen=True)
class InputFormat:
    """The layout and type in which a model takes its images."""

    channels_last: bool
    dtype: torch.dtype | None  # of a tensor; None for a numpy array
    batched: bool = True  # False if it takes one image, with no batch axis


class Network:
    """The caller's own module or function, on numpy batches. The first call finds its `InputFormat`."""

    def __init__(self, model: Callable[..., Any], read_output: ReadOutput, channels_last: bool) -> None:
        self.module = model if isinstance(model, torch.nn.Module) else None
        owner = getattr(model, "__self__", model)  # as in model.forward
        self.owner = owner if isinstance(owner, torch.nn.Module) else None
        self.backend = _backend(model)
        self.warning: str | None = None  # what was assumed in finding the scores
        self.whole_numbers = False  # the scores came as integers
        self._model, self._read_output, self._channels_last = model, read_output, channels_last
        self._format: InputFormat | None = None

    def __call__(self, batch: NDArray[np.float32]) -> NDArray[Any]:
        with eval_mode(self.owner), torch.no_grad():
            if self._format is not None:
                return self._scores(batch, self._format)
            failures = []
            for form in self._formats():
                try:
                    scores = self._scores(batch.copy(), form)
                except IsvError:
                    if form.channels_last != self._channels_last or not form.batched:
                        continue  # what a model makes of a form that it was not written for
                    raise
                except Exception as error:
                    failures.append(error)
                else:
                    self._format = form
                    return scores
        # These two mostly say that an array is no tensor, or the reverse.
        raise next((f for f in failures[:2] if not isinstance(f, TypeError | AttributeError)), failures[0])

    @property
    def rounding(self) -> float:
        """The machine epsilon of the least precise type among the model's weights."""
        kinds = {each.dtype for each in self._tensors() if each.is_floating_point()}
        return max(torch.finfo(kind).eps for kind in (torch.float32, *kinds))

    @property
    def movable(self) -> bool:
        """Whether the model is a module that is not in float32 on the CPU already."""
        floats = [each for each in self._tensors() if each.is_floating_point()]
        return self.module is not None and any(not t.is_cpu or t.dtype != torch.float32 for t in floats)

    def copied(self) -> "ModuleNetwork":
        """A float32 copy of the caller's module, which back ends may move, trace and quantise."""
        assert self.module is not None
        channels_last = self._format.channels_last if self._format else self._channels_last
        return ModuleNetwork(own_copy(self.module).float(), self._read_output, channels_last)

    def in_float32(self) -> "Network":
        """This network on a float32 CPU copy, for a module that lacks kernels for its device or type."""
        assert self.module is not None
        return Network(own_copy(self.module).cpu().float(), self._read_output, self._channels_last)

    def _tensors(self) -> list[torch.Tensor]:
        return [] if self.owner is None else list(chain(self.owner.parameters(), self.owner.buffers()))

    def _formats(self) -> list[InputFormat]:
        layouts = (self._channels_last, not self._channels_last)
        own = next((each.dtype for each in self._tensors() if each.is_floating_point()), torch.float32)
        tensors: list[torch.dtype | None] = list(dict.fromkeys([own, torch.float32]))
        if self.module is not None:
            return [InputFormat(last, dtype) for last in layouts for dtype in tensors]
        kinds = [None, *tensors]
        return [
            InputFormat(last, dtype, batched)
            for batched in (True, False)
            for last in layouts
            for dtype in kinds
        ]

    def _scores(self, batch: NDArray[np.float32], form: InputFormat) -> NDArray[Any]:
        images: Any = np.ascontiguousarray(batch.transpose(0, 2, 3, 1) if form.channels_last else batch)
        if form.dtype is not None:
            device = next((each.device for each in self._tensors()), "cpu")
            images = torch.from_numpy(images).to(device, form.dtype)
        shape = (batch.shape[2], batch.shape[3])
        if form.batched:
            return self._found(self._model(images), len(images), shape)
        rows = [self._found(self._model(image), 1, shape) for image in images]
        if len(rows[0]) != 1:
            raise IsvError("The model returned several rows of scores for one image. Return one.")
        return np.concatenate(rows)

    def _found(self, result: Any, images: int, shape: tuple[int, int]) -> NDArray[Any]:
        found, self.warning = self._read_output(result, images, shape)
        scores = to_numpy(found)
        if scores.dtype.kind not in "biuf":
            raise IsvError(f"The model returned an array of {scores.dtype}. It must return class scores.")
        self.whole_numbers = scores.dtype.kind != "f"
        # A copy, as a model may reuse its output buffer; float64 keeps probabilities near 1 apart.
        return np.array(scores, dtype=np.float64)


class ModuleNetwork(torch.nn.Module):
    """A module followed by the reader of its output, as one module that can be traced."""

    def __init__(self, model: torch.nn.Module, read_output: ReadOutput, channels_last: bool) -> None:
        super().__init__()
        self.model = model
        self._read_output = read_output
        self._channels_last = channels_last

    def forward(self, batch: torch.Tensor) -> Any:
        result = self.model(batch.permute(0, 2, 3, 1) if self._channels_last else batch)
        images, _, height, width = map(int, batch.shape)
        rows = self._read_output(result, images, (height, width))[0]
        return rows if torch.is_tensor(rows) else torch.as_tensor(rows)


def _backend(model: Any) -> str:
    if isinstance(model, FileModel):
        return "openvino float32"
    return "own object" if isinstance(model, torch.nn.Module) else "function"


def own_copy(module: torch.nn.Module) -> torch.nn.Module:
    """A deep copy of the module, in evaluation mode."""
    # Without gradients, or a scripted layer's copy would hang on the original's weights.
    with PROCESS_LOCK, torch.inference_mode(False), torch.no_grad():
        # Tensors that a forward pass left on the module (saved activations) refuse to be deep-copied.
        detached = {
            id(value): value.detach()
            for part in module.modules()
            for value in vars(part).values()
            if isinstance(value, torch.Tensor) and not value.is_leaf
        }
        own = copy.deepcopy(module, detached)
    own.eval()
    return own
