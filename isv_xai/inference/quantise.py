"""An int8 copy of a convolutional graph, calibrated on masked versions of one picture.

Off-the-shelf quantisation keeps the predicted class but moves a log-odds by 0.6. Here each weight's
rounding error is pushed onto the weights not yet rounded, in proportion to how their inputs move
together on this picture (as in GPTQ, Frantar et al., arXiv 2210.17323), and the mean error goes
into the bias.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import cholesky, lapack
from threadpoolctl import threadpool_limits

from isv_xai.common.threads import in_threads
from isv_xai.models.runtime import core, openvino

Array = NDArray[np.float32]

LEAST_WORK = 2e8  # multiply-adds per image, below which calibrating costs more than it saves
LEAST_SHARE = 0.8  # of that work in layers that int8 speeds up
# Rounding errors compound with depth: 0.2 in log-odds over resnet18's 21 layers, 0.7 over resnet50's 54.
MOST_LAYERS = 26
WIDEST_COMPENSATED = 576  # inputs per output; wider layers average their rounding errors out
PATCHES = 4000
DAMPING = 0.003
BLOCK = 64


def suits_int8(graph: Any) -> bool:
    """Whether the graph is shallow, and most of its work is in dense convolutions that follow a ReLU."""
    if graph.is_dynamic():
        return False
    layers = [
        op for op in graph.get_ops() if op.get_type_name() in ("Convolution", "GroupConvolution", "MatMul")
    ]
    work = sum(map(_work, layers))
    rectified = sum(
        _work(op) for op in _convolutions(graph) if _source(op, 0).get_type_name() in ("Relu", "MaxPool")
    )
    return len(layers) <= MOST_LAYERS and work >= LEAST_WORK and rectified >= LEAST_SHARE * work


def quantise(graph: Any, images: Array) -> Any:
    """The int8 graph. Sends each calibration image through the float32 one."""
    graph = graph.clone()
    convolutions = _convolutions(graph)
    sources = list({_origin(op): op.input_value(0) for op in convolutions}.values())
    activations = _observe(graph, sources, images)
    layers = {}
    for source, seen in zip(sources, activations, strict=True):
        readers = [op for op in convolutions if op.input_value(0) == source]
        signed = bool(seen.min() < 0)
        top = max(float(np.abs(seen).max()), 1e-6)
        rounded = _rounding(source, -top * 128 / 127 if signed else 0.0, top, levels=256)
        for convolution in readers:
            convolution.input(0).replace_source_output(rounded)
            # Without VNNI, pairs of products add up in 16 bits. Signed inputs are offset by 128,
            # so full-range weights would overflow there; rectified inputs are mostly small.
            weights = np.array(_source(convolution, 1).get_data(), dtype=np.float32)
            layers[convolution] = (weights, seen, 63 if signed else 127)
    with threadpool_limits(1):
        found = in_threads(lambda layer: _round_weights(*layer), layers.values())
        for convolution, each in zip(layers, found, strict=True):
            _install(convolution, *each)
    return graph


def _source(op: Any, index: int) -> Any:
    return op.input_value(index).get_node()


def _origin(op: Any) -> tuple[str, int]:
    return _source(op, 0).get_name(), op.input_value(0).get_index()


def _convolutions(graph: Any) -> list[Any]:
    return [
        op
        for op in graph.get_ordered_ops()
        if op.get_type_name() == "Convolution"
        and _source(op, 1).get_type_name() == "Constant"
        and list(op.get_attributes()["dilations"]) == [1, 1]
    ]


def _work(op: Any) -> float:
    if op.get_output_partial_shape(0).is_dynamic:
        return 0.0
    outputs = list(op.get_output_shape(0))
    if op.get_type_name() == "MatMul":
        return float(np.prod(outputs) * list(op.get_input_shape(0))[-1])
    return float(np.prod(outputs[2:]) * np.prod(list(op.get_input_shape(1))))


def _observe(graph: Any, sources: list[Any], images: Array) -> list[Array]:
    """What each source puts out, for every image."""
    ov = openvino()
    probe = ov.Model([ov.opset13.result(output) for output in sources], graph.get_parameters())
    compiled = core().compile_model(
        probe, "CPU", {"INFERENCE_PRECISION_HINT": "f32", "ENABLE_CPU_PINNING": False}
    )
    runs = [compiled(image[None]).to_tuple() for image in images]
    return [np.concatenate(arrays) for arrays in zip(*runs, strict=True)]


def _rounding(source: Any, low: float | Array, high: float | Array, levels: int) -> Any:
    ops = openvino().opset13
    bounds = [ops.constant(np.asarray(bound, dtype=np.float32)) for bound in (low, high, low, high)]
    return ops.fake_quantize(source, *bounds, levels).output(0)


def _round_weights(weights: Array, seen: Array, limit: int) -> tuple[Array, Array, Array]:
    """The rounded weights, their step, and the mean that rounding takes from each output."""
    step = np.maximum(np.abs(weights).max(axis=(1, 2, 3), keepdims=True), 1e-12) / limit
    whole = weights / step
    if weights[0].size <= WIDEST_COMPENSATED:
        whole = _round_compensated(whole, _patches(seen, weights.shape[2:]), limit)
    rounded = whole.round() * step
    return rounded, step, np.einsum("oihw->oi", weights - rounded) @ seen.mean(axis=(0, 2, 3))


def _install(convolution: Any, rounded: Array, step: Array, drift: Array) -> None:
    ops = openvino().opset13
    convolution.input(1).replace_source_output(_rounding(ops.constant(rounded), -127 * step, 127 * step, 255))
    for reader in convolution.output(0).get_target_inputs():
        add = reader.get_node()
        if add.get_type_name() == "Add" and _source(add, 1).get_type_name() == "Constant":
            bias = _source(add, 1).get_data() + drift[None, :, None, None]
            add.input(1).replace_source_output(ops.constant(bias.astype(np.float32)).output(0))


def _patches(seen: Array, kernel: tuple[int, ...]) -> Array:
    """A fixed sample of what the kernel sees, one row each."""
    padded = np.pad(seen, [(0, 0), (0, 0), *((size // 2, size // 2) for size in kernel)])
    windows = sliding_window_view(padded, kernel, axis=(2, 3))
    count, _, height, width = windows.shape[:4]
    image, row, column = np.random.default_rng(0).integers((count, height, width), size=(PATCHES, 3)).T
    return np.asarray(windows[image, :, row, column].reshape(PATCHES, -1))


def _round_compensated(weights: Array, patches: Array, limit: int) -> Array:
    centred = patches - patches.mean(axis=0)
    covariance = (centred.T @ centred).astype(np.float64)
    covariance[np.diag_indices_from(covariance)] += DAMPING * covariance.diagonal().mean() + 1e-6
    # The upper Cholesky factor of the inverse, without forming the inverse.
    spread = lapack.dtrtri(cholesky(covariance[::-1, ::-1], lower=True)[::-1, ::-1])[0]
    spread = (spread / spread.diagonal()[:, None]).astype(np.float32)
    rows = weights.reshape(len(weights), -1).T.copy()
    errors = np.zeros_like(rows)
    for start in range(0, len(rows), BLOCK):
        block = slice(start, start + BLOCK)
        rows[block] -= spread[:start, block].T @ errors[:start]
        for index in range(start, min(start + BLOCK, len(rows))):
            wanted = rows[index] - spread[start:index, index] @ errors[start:index]
            rows[index] = wanted.round().clip(-limit, limit)
            errors[index] = wanted - rows[index]
    return rows.T.reshape(weights.shape)
