"""The readers of class scores, embeddings, maps of classes, and detections."""

from collections.abc import Mapping
from math import inf
from typing import Any

from isv_xai.common.arrays import is_array
from isv_xai.errors import IsvError
from isv_xai.targets.model_output import SCORE_KEYS, ModelOutput, is_flat, tensors

EMBEDDING_KEYS = ("image_embeds", "embeddings", "embedding", "pooler_output", "features")
TOKENS = "last_hidden_state"
LISTED = {"boxes", "scores", "labels"}  # as torchvision's detectors name them
MOST_DETECTIONS = 300
MOST_LABELS = 2**14  # a label is kept as a share of this, so that no column dwarfs the others in a check
ALL_CLASSES = -1.0  # in place of a label: the logits of every class follow
FOR_EMBEDDINGS = "For an embedding, pass target=Similarity('other.jpg')"


def predictions(returned: ModelOutput) -> Any:
    """A classifier's scores, shape (B, C), or a detector's `detections`."""
    if _listed(returned.value) or _queried(returned.value):
        return detections(returned)
    while (outputs := returned.outputs) is not None:
        returned.value = _likeliest(returned, outputs)
    scores = returned.array("class scores")
    if not is_flat(scores):
        raise IsvError(
            f"The model returned shape {tuple(scores.shape)}, which is not one row of class scores for each "
            "image. For a segmenter, pass target=Segment('person'); otherwise target=function, or a "
            "classifier with its head."
        )
    return returned.flat(scores)


def embeddings(returned: ModelOutput) -> Any:
    """The model's embeddings, shape (B, D)."""
    outputs = returned.outputs or {}
    if TOKENS in outputs and outputs[TOKENS].ndim == 3 and not outputs.keys() & {*EMBEDDING_KEYS}:
        returned.warning = "The model pools nothing, so its first token is taken as its embedding."
        return outputs[TOKENS][:, 0]
    returned.choose((*EMBEDDING_KEYS, "logits"), lambda item: item.ndim and is_flat(item), "its embedding")
    vectors = returned.array("an embedding")
    if not is_flat(vectors):
        raise IsvError(
            f"The model returned shape {tuple(vectors.shape)}, which is not one vector for each image. "
            "Pool it in the model."
        )
    return returned.flat(vectors)


def class_maps(returned: ModelOutput) -> Any:
    """A segmenter's class scores, shape (B, C, h, w), at the model's own resolution."""
    returned.choose(SCORE_KEYS, lambda item: item.ndim == 4, "its map of classes")
    maps = returned.array("a map of classes")
    maps = maps[:, None] if maps.ndim == 3 else maps

    def misfit(rows: int, columns: int) -> float:
        """How far this grid is from the image's proportions, in cells."""
        height, width = returned.shape
        return abs(rows / height - columns / width) * min(height, width) if min(rows, columns) > 1 else inf

    if maps.ndim == 4:
        first, second, third = map(int, maps.shape[1:])
        if misfit(first, second) < min(misfit(second, third), 1):
            return maps.swapaxes(2, 3).swapaxes(1, 2)
        if misfit(second, third) <= 1 or second == third > 1:  # it may squash the image itself
            return maps
    raise IsvError(
        f"The model returned shape {tuple(maps.shape)}, which is no map of classes over the image. "
        "Segment needs (B, classes, height, width)."
    )


def detections(returned: ModelOutput) -> Any:
    """Shape (B, Q, 5 + C): a box in shares of the image; then a label and its score, or ALL_CLASSES."""
    torch, value = tensors(), returned.value
    if _queried(value):
        logits = torch.as_tensor(value["logits" if "logits" in value else "pred_logits"]).float()
        boxes = torch.as_tensor(value["pred_boxes"]).float()
        centres, halves = boxes[..., :2], boxes[..., 2:] / 2
        return torch.cat([centres - halves, centres + halves, 0 * boxes[..., :1] + ALL_CLASSES, logits], 2)
    if isinstance(value, Mapping):
        whole = returned.images == 1
        value = [value] if whole else [{k: value[k][at] for k in LISTED} for at in range(returned.images)]
    return torch.stack([_padded(found, returned.shape) for found in value])


def _padded(found: Mapping[str, Any], shape: tuple[int, int]) -> Any:
    torch = tensors()
    boxes = torch.as_tensor(found["boxes"]).float().reshape(-1, 4)
    labels, scores = (torch.as_tensor(found[key]).to(boxes).reshape(-1, 1) for key in ("labels", "scores"))
    rows = torch.cat([boxes / boxes.new_tensor(shape[::-1] * 2), labels / MOST_LABELS, scores], 1)
    rows = torch.cat([rows, rows.new_zeros(MOST_DETECTIONS, 6)])
    return rows[rows[:, 5].topk(MOST_DETECTIONS).indices].reshape(MOST_DETECTIONS, 6)


def _queried(value: Any) -> bool:
    return isinstance(value, Mapping) and "pred_boxes" in value and bool({*value} & {"logits", "pred_logits"})


def _listed(value: Any) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, Mapping) and {*first} >= LISTED


def _likeliest(returned: ModelOutput, outputs: dict[Any, Any]) -> Any:
    for key in SCORE_KEYS:
        if outputs.get(key) is not None:
            return outputs[key]
    named = any(isinstance(key, str) for key in outputs)
    if len(outputs) == 1 and TOKENS not in outputs:
        return next(iter(outputs.values()))
    keys = [key for key, item in outputs.items() if is_array(item) and item.ndim and is_flat(item)]
    fitting = [key for key in keys if outputs[key].shape[1:] == (returned.classes,)]
    if named and (len(fitting) != 1 or TOKENS in outputs):
        raise IsvError(
            f"The model returned {', '.join(map(repr, outputs))}, and none is named 'logits'. "
            f"{FOR_EMBEDDINGS}; otherwise choose one of these with head=."
        )
    if not (keys := fitting or keys):
        raise IsvError(
            "The model returned a tuple with no class scores in it. For a segmenter, pass "
            "target=Segment('person'); otherwise target=function."
        )
    return returned.first_of(outputs, keys, "its scores")
