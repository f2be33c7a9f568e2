"""A whole model in a file: ONNX, or OpenVINO's .xml with its .bin. Neither can hold code."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.typing import NDArray

from isv_xai.errors import IsvError
from isv_xai.images.levels import MOST_BANDS
from isv_xai.models.families import ModelInfo
from isv_xai.models.runtime import CompiledModel, openvino

SUFFIXES = (".onnx", ".xml")


def load(name: str, threads: int | None) -> ModelInfo:
    """Load an ONNX or OpenVINO file, and take the input size from its graph."""
    path = Path(name).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        raise IsvError(f"The model file {name} does not exist. Check the path.")
    if path.suffix.lower() not in SUFFIXES:
        raise IsvError(_refusal(path))
    model = FileModel(_read(path), name, threads)
    channels, height, width = model.sides
    recipe: dict[str, Any] = {"input_size": (channels, height, width)} if height and width else {}
    guess = f"{path.name} does not say how its input is scaled, so pixels in 0–1 are assumed"
    return ModelInfo(model, name, recipe, None if model.takes_bytes else guess, channels=channels)


class FileModel:
    """A function from a (B, C, H, W) batch to the graph's outputs, whatever layout and batch it takes."""

    def __init__(self, graph: Any, name: str, threads: int | None) -> None:
        shapes = [each.partial_shape for each in graph.inputs]
        if len(shapes) != 1 or shapes[0].rank.is_dynamic or len(shapes[0]) != 4:
            taken = " and ".join(map(str, shapes)) or "no input"
            raise IsvError(
                f"{name} takes {taken}, not one batch of images. Export it with that input alone, "
                "or run it in a function and pass that."
            )
        batch, *sides = (side.get_length() if side.is_static else 0 for side in shapes[0])
        self._channels_last = 0 < sides[2] <= MOST_BANDS and not 0 < sides[0] <= sides[2]
        channels, height, width = np.roll(sides, self._channels_last).tolist()
        self.sides: tuple[int, int, int] = (channels or 3, height, width)  # 0 where any size will do
        self._batch, self._dtype = batch or 1, graph.input().element_type.to_dtype()
        self.takes_bytes = self._dtype == np.uint8
        self._names = [
            min(each.names, key=lambda alias: (alias[0] in "/0123456789", alias), default=at)
            for at, each in enumerate(graph.outputs)
        ]
        if not batch and height and width:  # fixed shapes are quicker
            with suppress(RuntimeError):
                fixed = graph.clone()
                fixed.reshape([1, *(side or 3 for side in sides)])
                graph = fixed
        try:
            self._compiled = CompiledModel(graph, threads=threads)
        except RuntimeError as error:
            raise _unusable(name, error) from error

    def __call__(self, batch: NDArray[np.float32]) -> Any:
        if batch.ndim != 4 or any(
            side not in (0, got) for side, got in zip(self.sides, batch.shape[1:], strict=True)
        ):
            raise ValueError(f"it takes {'×'.join(str(side or 'any') for side in self.sides)}")
        images = np.asarray(batch).transpose(0, 2, 3, 1) if self._channels_last else np.asarray(batch)
        images = np.rint(255 * images).clip(0, 255) if self.takes_bytes else images

        def feed(index: int, request: Any) -> None:
            group = images.take(range(index * self._batch, (index + 1) * self._batch), axis=0, mode="clip")
            request.set_input_tensor(openvino().Tensor(np.ascontiguousarray(group, self._dtype)))

        runs = self._compiled.run(math.ceil(len(images) / self._batch), feed)
        found = [dict(zip(self._names, map(np.atleast_1d, outputs), strict=True)) for outputs in runs]
        if "boxes" in self._names and self._batch == 1:  # each image has its own number of them
            return found
        joined = {name: np.concatenate([each[name] for each in found])[: len(images)] for name in self._names}
        return joined if len(joined) > 1 else joined[self._names[0]]


def _read(path: Path) -> Any:
    if path.suffix.lower() == ".xml" and not path.with_suffix(".bin").is_file():
        raise IsvError(f"{path} needs its weights, {path.with_suffix('.bin').name}. Put them beside it.")
    try:
        # Named, or OpenVINO would try its readers of other formats too.
        frontend = openvino().frontend.FrontEndManager()
        reader = frontend.load_by_framework("ir" if path.suffix.lower() == ".xml" else "onnx")
        return reader.convert(reader.load(str(path)))
    except ImportError as error:
        raise IsvError(f"{path} needs OpenVINO. Run: pip install openvino") from error
    except Exception as error:
        raise _unusable(str(path), error) from error


def _unusable(name: str, error: Exception) -> IsvError:
    # OpenVINO's first lines only say where in its source it was.
    lines = [line for line in str(error).splitlines() if line.strip() and "src/" not in line]
    cause = lines[0].strip()[:200].rstrip(".:") if lines else type(error).__name__
    return IsvError(f"OpenVINO cannot load {name} ({cause}). Export it again, or run it in a function.")


def _refusal(path: Path) -> str:
    members: list[str] = []
    with suppress(OSError, BadZipFile), ZipFile(path) as archive:
        members = archive.namelist()
    if path.suffix.lower() == ".pt2":
        kind, call = "torch.export", f"torch.export.load({str(path)!r}).module()"
    elif any(member.endswith("/constants.pkl") for member in members):
        kind, call = "TorchScript", f"torch.jit.load({str(path)!r})"
    else:
        return (
            f"The model {path} is a file, but no .onnx or .xml. Name its architecture, and pass the file "
            "with weights=."
        )
    return (
        f"{path} is a {kind} file, which can run code, so it is not opened. If you trust it, call "
        f"explain(image, {call}) in Python; or export it to ONNX."
    )
