"""Tiny detectors, segmenters and embedders, with each target's number worked out by hand."""

import torch
from torch import nn
from torchvision.ops import box_convert, box_iou

from tests.classifiers import normalise, photo, small_net

NAMES = ["cat", "dog", "owl"]


class Queries(nn.Module):
    """Like DETR: four queries, each with a box and a softmax whose last class is no object."""

    def __init__(self):
        super().__init__()
        self.net = small_net(32)

    def forward(self, batch):
        numbers = self.net(batch).reshape(-1, 4, 8)
        return {"logits": 3 * numbers[..., :4], "pred_boxes": 0.3 + 0.4 * numbers[..., 4:].sigmoid()}


class Lists(Queries):
    """Like torchvision: for each image, as many detections as pass a threshold, in pixels."""

    def forward(self, batch):
        found = super().forward(batch)
        sides = batch.new_tensor([batch.shape[3], batch.shape[2]] * 2)
        each = zip(found["logits"].softmax(2)[..., :3], found["pred_boxes"], strict=True)
        return [self.listed(scores, box_convert(boxes, "cxcywh", "xyxy") * sides) for scores, boxes in each]

    def listed(self, scores, boxes):
        queries, labels = torch.where(scores > 0.2)
        return {"boxes": boxes[queries], "labels": labels, "scores": scores[queries, labels]}


def segmenter(classes=3, stride=1):
    torch.manual_seed(1)
    return nn.Sequential(
        nn.Conv2d(3, 4, 7, stride, 3), nn.Tanh(), nn.Conv2d(4, classes, 1, bias=False)
    ).eval()


def embedder():
    return small_net(8)


def run(model, inputs=None):
    with torch.no_grad():
        return model.eval()((normalise(photo()) if inputs is None else inputs)[None])


def listed(output):
    """Boxes in the pixels of a 24×24 image, labels and scores."""
    if isinstance(output, list):
        return output[0]["boxes"], output[0]["labels"], output[0]["scores"]
    boxes = 24 * box_convert(output["pred_boxes"][0], "cxcywh", "xyxy")
    scores = output["logits"][0].softmax(1)[:, :3]
    return boxes.repeat_interleave(3, 0), torch.arange(3).repeat(len(boxes)), scores.ravel()


def strongest(output, label=None):
    boxes, labels, scores = listed(output)
    best = (scores if label is None else scores * (labels == label)).argmax()
    return boxes[best], int(labels[best])


def match(output, box, label):
    boxes, labels, scores = listed(output)
    products = box_iou(boxes, torch.as_tensor(box).float()[None])[:, 0] * scores * (labels == label)
    return max(products.tolist(), default=0.0)
