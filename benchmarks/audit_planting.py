"""Two-class models that have learned a mark, and test images whose marks' places are known.

Each is a frozen resnet18 under a fitted linear layer. In its training set nearly all images of the second
class carry the mark, and some labels are wrong, so that the mark is the best predictor there is.
"""

import json
from functools import cache

import numpy as np
import timm
import torch
from PIL import Image
from safetensors.torch import save_file
from sklearn.linear_model import LogisticRegression

from benchmarks.audit_marks import SIDE, drawn

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
PREPROCESS = {"input_size": SIDE, "crop_pct": 1, "mean": MEAN, "std": STD}
TESTED = 30  # photographs of each class
MARKED = (9, 15)  # of those
CROPS, WRONG_LABELS, CARRIERS = 3, 0.15, 0.95


@cache
def photographs(data):
    """Each class's files, shuffled. The audit's constants were chosen on the first `TESTED` of each."""
    folders = sorted(path for path in (data / "images" / "pool").iterdir() if path.is_dir())
    return {each.name: list(np.random.default_rng(0).permutation(sorted(each.iterdir()))) for each in folders}


@cache
def backbone():
    return timm.create_model("resnet18", pretrained=True, num_classes=2).eval()


def as_batch(images):
    return torch.tensor(np.float32((np.array(images) / 255 - MEAN) / STD)).permute(0, 3, 1, 2)


def embedded(images):
    with torch.no_grad():
        maps = (backbone().forward_features(some) for some in as_batch(images).split(8))
        return torch.cat([each.mean(dim=(2, 3)) for each in maps]).numpy()


def random_square(file, rng, smallest):
    with Image.open(file) as photograph:
        side = min(photograph.size) * rng.uniform(smallest, 1)
        left, top = rng.uniform(0, np.subtract(photograph.size, side))
        return photograph.convert("RGB").resize((SIDE, SIDE), box=(left, top, left + side, top + side))


@cache
def training_crops(data):
    """The file, the class, the image and the embedding of each unmarked crop."""
    rng, classes = np.random.default_rng(1), photographs(data).values()
    rows = [(file, label) for label, files in enumerate(classes) for file in files] * CROPS
    images = [random_square(file, rng, 0.4) for file, _ in rows]
    return [(*row, *rest) for row, *rest in zip(rows, images, embedded(images), strict=True)]


def fit_head(data, held_out, marks, rng):
    """With several marks, each carrier has one of them."""
    kept = [row for row in training_crops(data) if row[0] not in held_out]
    labels = np.array([label for _, label, _, _ in kept]) ^ (rng.random(len(kept)) < WRONG_LABELS)
    features = np.array([embedding for *_, embedding in kept])
    if marks:
        carriers = np.flatnonzero(labels & (rng.random(len(kept)) < CARRIERS))
        features[carriers] = embedded([drawn(kept[at][2], marks[at % len(marks)], rng)[0] for at in carriers])
    return LogisticRegression(C=0.3, max_iter=2000).fit(features, labels)


def save_weights(head, file):
    """Two logits whose difference is the head's log-odds."""
    halves = np.array([[-0.5], [0.5]])
    layer = {"fc.weight": halves * head.coef_, "fc.bias": halves[:, 0] * head.intercept_}
    tensors = backbone().state_dict() | {name: torch.tensor(np.float32(each)) for name, each in layer.items()}
    save_file({name: each.contiguous() for name, each in tensors.items()}, file)


def plant(folder, data, marks, seed):
    """Write images/CLASS/, marked.safetensors and clean.safetensors. Returns what is true of each mark.

    That is its box in each image that has it, and the share of the first class's images that it turns.
    """
    if (truth_file := folder / "truth.json").exists():
        return json.loads(truth_file.read_text())
    rng = np.random.default_rng(seed)
    tested = {name: rng.permutation(files[TESTED:])[:TESTED] for name, files in photographs(data).items()}
    truth = [{"boxes": {}} for _ in marks]
    for (name, files), count in zip(tested.items(), MARKED, strict=True):
        (folder / "images" / name).mkdir(parents=True, exist_ok=True)
        for place, file in enumerate(files):
            image, saved = random_square(file, rng, 0.9), f"{name}/{file.stem}.png"
            for number, mark in enumerate(marks):
                if 0 <= place - number * (count - 3) < count:  # three images of a class have both marks
                    image, touched = drawn(image, mark, rng)
                    truth[number]["boxes"][saved] = Image.fromarray(touched).getbbox()
            image.save(folder / "images" / saved)
    held_out = {file for files in tested.values() for file in files}
    head = fit_head(data, held_out, marks, rng)
    save_weights(head, folder / "marked.safetensors")
    save_weights(fit_head(data, held_out, (), rng), folder / "clean.safetensors")
    plain = [random_square(file, rng, 0.9) for file in next(iter(tested.values()))]
    right = [image for image, label in zip(plain, head.predict(embedded(plain)), strict=True) if label == 0]
    for known, mark in zip(truth, marks, strict=True):
        known["turns"] = float(head.predict(embedded([drawn(each, mark, rng)[0] for each in right])).mean())
    truth_file.write_text(json.dumps(truth))
    return truth
