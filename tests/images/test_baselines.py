import numpy as np
import pytest
import torch
from PIL import Image

from isv_xai import Explainer, IsvError
from tests.classifiers import MEAN, RECIPE, STD, normalise, photo, quarters, quick, small_net


def shown(baseline, image=None, **options):
    """What the model is sent when every region is hidden, as (H, W, 3) in 0–255."""
    batches = []

    def model(batch):
        batches.append(batch)
        return batch.mean(axis=(2, 3)) * 3 + 2

    quick(image, model, baseline=baseline, **options)
    return 255 * (batches[1][0].transpose(1, 2, 0) * STD + MEAN)


def flat(*rgb):
    return np.broadcast_to(np.array(rgb, dtype=np.uint8), (24, 24, 3))


def test_the_default_is_the_models_mean_colour_or_mid_grey_if_it_has_none():
    np.testing.assert_allclose(shown(None)[5, 5], 255 * np.array(MEAN), atol=1e-3)
    assert (
        quick(preprocess={}).baseline_probability == quick(preprocess={}, baseline=128).baseline_probability
    )


@pytest.mark.parametrize(
    "colour",
    [
        "#ff3300",
        "255,51,0",
        "rgb(255, 51, 0)",
        "1.0, 0.2, 0",
        (255, 51, 0),
        [1, 0.2, 0],
        np.array([255, 51, 0]),
    ],
)
def test_a_colour_in_any_spelling(colour):
    np.testing.assert_allclose(shown(colour), flat(255, 51, 0), atol=1e-3)


def test_blur_is_a_gaussian_of_the_image():
    image = np.zeros((224, 224, 3), np.uint8)
    image[:, 112:] = 255
    edge = shown("blur", image, preprocess=RECIPE | {"input_size": 224})[50, :, 0] / 255
    np.testing.assert_allclose(edge[[0, 102, 112, 122, 223]], [0, 0.171, 0.52, 0.853, 1], atol=0.002)


def test_one_image_is_cropped_as_the_image_is(tmp_path):
    other = photo(40, 70, seed=3)
    Image.fromarray(other).save(tmp_path / "other.png")
    for source in (other, tmp_path / "other.png", [other], Image.fromarray(other)):
        np.testing.assert_allclose(shown(source), quick(other).image, atol=1e-3)


def test_a_folder_a_list_and_a_batch_give_the_mean(tmp_path):
    images = [flat(0, 10, 200), flat(101, 30, 0)]
    (tmp_path / "inner").mkdir()
    Image.fromarray(images[0]).save(tmp_path / "a.PNG")
    Image.fromarray(images[1]).resize((50, 31)).save(tmp_path / "inner/b.bmp")
    for litter in ("._a.PNG", "notes.txt"):
        (tmp_path / litter).write_text("no image")
    for source in (tmp_path, str(tmp_path), images, np.stack(images), iter(images)):
        np.testing.assert_allclose(shown(source)[3, 4], [50.5, 20, 100], atol=1e-3)


def test_what_an_archiver_left_in_a_folder_is_no_image(tmp_path):
    (tmp_path / "__MACOSX").mkdir()
    for name, level in (("a.png", 10), ("._a.png", 90), ("__MACOSX/a.png", 200)):
        Image.fromarray(flat(level, level, level)).save(tmp_path / name)
    np.testing.assert_allclose(shown(tmp_path), 10, atol=1e-3)


def test_fifty_distinct_images_are_drawn_by_the_seed():
    images = [np.zeros((24, 24, 3), np.uint8) for _ in range(80)]
    for index, image in enumerate(images):
        image.reshape(-1, 3)[index] = 250
    first, again, other = (shown(images, seed=seed)[:, :, 0].ravel().round() for seed in (0, 0, 1))
    assert sorted(first[:80]) == [0] * 30 + [5] * 50
    assert list(first) == list(again) != list(other)


def test_the_mean_is_read_once_when_the_explainer_is_made(tmp_path):
    Image.fromarray(photo(seed=1)).save(tmp_path / "a.png")
    explainer = Explainer(small_net(), preprocess=RECIPE, segments=quarters, baseline=tmp_path)
    (tmp_path / "a.png").unlink()
    assert (
        explainer.explain(photo(), 2).baseline_probability
        == quick(baseline=photo(seed=1)).baseline_probability
    )


def test_a_float_baseline_of_a_normalised_image_is_normalised_too():
    zeros = shown(torch.zeros(1, 3, 24, 24), normalise(photo()), normalized=True)
    np.testing.assert_allclose(zeros[0, 0], 255 * np.array(MEAN), atol=1e-3)
    with pytest.raises(IsvError, match="cannot be made to match"):
        quick(normalise(photo()), normalized=True, preprocess=None, baseline="black")


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        ((1, 2), "not RGB"),
        ("300,0,0", "not RGB"),
        ([], "no images"),
        ("no/such", "not a folder"),
        (len, "is a"),
    ],
)
def test_unusable_baselines_are_named(baseline, message):
    with pytest.raises(IsvError, match=message):
        quick(baseline=baseline)
