"""The targets on the libraries' own architectures, made tiny, against the libraries' own arithmetic."""

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.models import detection
from torchvision.ops import box_iou

from isv_xai import Explainer, IsvError
from isv_xai.targets import Prompt, Segment, Similarity
from tests.classifiers import grid, photo, quick, shapley_by_orders

transformers = pytest.importorskip("transformers")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone"),
]
IMAGE = Image.fromarray(photo(32, 32))
SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
VISION = {"image_size": 32, "patch_size": 8, **SIZES}
TEXTS = ["a dog", "a cat", "a big owl"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def processor():
    return transformers.CLIPImageProcessor(size={"shortest_edge": 32}, crop_size=32)


def saved(folder, *parts):
    for part in parts:
        part.save_pretrained(folder)
    return folder


def assert_values(result, worth):
    with torch.no_grad():
        ends = (torch.tensor(result.state[name]) for name in ("inputs", "baseline"))
        truth = shapley_by_orders(lambda x: float(worth(x[None])), *ends, result.segments)
    assert np.abs(truth).max() > 1e-4
    np.testing.assert_allclose(result.values, truth, atol=1e-5)


def test_a_prompt_has_clips_own_zero_shot_probability(tmp_path):
    from tokenizers import Tokenizer, models, pre_tokenizers, processors

    vocabulary = {word: at for at, word in enumerate(["?", "a", "big", "cat", "dog", "owl", "."])}
    words = Tokenizer(models.WordLevel(vocabulary, "?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    words.post_processor = processors.TemplateProcessing(single="$A .", special_tokens=[(".", 6)])
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="?")
    text = {"vocab_size": 7, "eos_token_id": 6, "bos_token_id": 0, "pad_token_id": 0, **SIZES}
    config = transformers.CLIPConfig(text_config=text, vision_config=VISION, projection_dim=8)
    model = transformers.CLIPModel(config).eval()
    tokens = tokenizer(TEXTS, padding=True, return_tensors="pt", return_token_type_ids=False)

    folder, options = saved(tmp_path, model, tokenizer, processor()), {"segments": grid(1, 3, (32, 32))}
    explainer = Explainer(folder, **options)
    result = explainer.explain(IMAGE, 1, target=Prompt("a big owl", against=TEXTS))
    assert_values(result, lambda x: model(**tokens, pixel_values=x).logits_per_image.softmax(1)[0, 2])
    game = explainer.game(result)
    assert game(np.ones((1, 3), bool)) == pytest.approx([result.probability], abs=1e-5)
    assert game.log_odds.backend.float32.name == "openvino float32"
    with pytest.raises(IsvError, match=r"target=Prompt\('a dog'"):
        explainer.explain(IMAGE, 1)
    with pytest.raises(IsvError, match="no tokenizer"):
        quick(IMAGE, model, preprocess=processor(), target=Prompt("a dog", "a cat"))


def test_a_saved_backbone_gives_its_pooled_embedding(tmp_path):
    model = transformers.Dinov2Model(transformers.Dinov2Config(initializer_range=0.3, **VISION)).eval()
    other = Image.fromarray(photo(40, 50, seed=1))
    result = quick(IMAGE, saved(tmp_path, model, processor()), preprocess=None, target=Similarity(other))
    wanted = model(**processor()(other, return_tensors="pt")).pooler_output
    assert_values(result, lambda x: torch.cosine_similarity(model(x).pooler_output, wanted))


def test_a_saved_segmenter_keeps_its_class_names(tmp_path):
    blocks = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [8], "num_attention_heads": [1]}
    config = transformers.SegformerConfig(
        num_encoder_blocks=1,
        decoder_hidden_size=8,
        initializer_range=0.5,
        id2label={0: "sky", 1: "road"},
        **blocks,
    )
    model = transformers.SegformerForSemanticSegmentation(config).eval()
    target = Segment("road", np.ones((32, 32)))
    result = quick(IMAGE, saved(tmp_path, model, processor()), preprocess=None, target=target)
    assert_values(result, lambda x: model(x).logits.softmax(1)[0, 1].mean())


def test_a_torchvision_detector_explains_its_strongest_detection():
    backbone = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 8, 8), torch.nn.Tanh())
    backbone.out_channels = 8
    anchors = detection.anchor_utils.AnchorGenerator(((16,),), ((1.0,),))
    head = detection.faster_rcnn.TwoMLPHead(8 * 49, 8)
    predictor = detection.faster_rcnn.FastRCNNPredictor(8, 3)
    model = detection.FasterRCNN(
        backbone, None, 32, 32, rpn_anchor_generator=anchors, box_head=head, box_predictor=predictor
    ).eval()
    result = quick(IMAGE, model, preprocess=None)
    (whole,) = model(torch.tensor(np.array(IMAGE)).permute(2, 0, 1)[None] / 255)
    assert result.target_box == pytest.approx(whole["boxes"][0].tolist(), abs=0.01)

    def worth(x):
        (found,) = model(x)
        overlaps = box_iou(found["boxes"], whole["boxes"][:1])[:, 0]
        return max((overlaps * found["scores"])[found["labels"] == whole["labels"][0]], default=0)

    assert_values(result, worth)


def query_segmenter(family):
    """A tiny model with seven queries and three classes, and its own processor."""
    if family == "Eomt":
        sizes = {**VISION, "num_hidden_layers": 2, "num_blocks": 1, "num_upscale_blocks": 1}
        config = transformers.EomtConfig(num_queries=7, num_labels=3, initializer_range=0.5, **sizes)
        size = {"shortest_edge": 32, "longest_edge": 32}
        return transformers.EomtForUniversalSegmentation(config), transformers.EomtImageProcessor(size=size)
    backbone = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8] * 4, depths=[1] * 4, layer_type="basic", out_indices=[1, 2, 3, 4]
    )
    widths = dict.fromkeys(["feature_size", "mask_feature_size", "hidden_dim", "dim_feedforward"], 32)
    config = transformers.Mask2FormerConfig(
        backbone_config=backbone,
        encoder_layers=1,
        decoder_layers=2,
        num_queries=7,
        num_labels=3,
        **widths,
    )
    return transformers.Mask2FormerForUniversalSegmentation(config), transformers.Mask2FormerImageProcessor()


@pytest.mark.parametrize("family", ["Eomt", "Mask2Former"])
def test_masks_by_query_give_the_class_maps_of_their_own_post_processing(family):
    model, own = query_segmenter(family)
    side = 32 if family == "Eomt" else 64
    # Untrained queries are all alike, so each is given a class of its own.
    leanings = 30 * torch.eye(4)[[0, 1, 2, 3, 3, 3, 3]]
    model.class_predictor.register_forward_hook(lambda _, given, logits: logits + leanings)

    def scores(inputs):
        with torch.no_grad():
            found = own.post_process_semantic_segmentation(
                model.eval()(inputs), target_sizes=[(side, side)], return_segmentation_scores=True
            )
        return found[0].segmentation_scores

    result = quick(IMAGE, model, preprocess={"input_size": side, "mean": 0.5, "std": 0.5}, target=Segment())
    mask = scores(torch.tensor(result.state["inputs"])[None]).argmax(0) == result.target
    assert 0 < mask.sum() < side**2
    np.testing.assert_array_equal(result.target_mask, mask)
    assert_values(
        result, lambda x: torch.nn.functional.normalize(scores(x), 1, 0)[result.target][mask].mean()
    )


def test_a_prompt_alone_has_siglips_own_sigmoid():
    text = {"vocab_size": 30, "bos_token_id": 0, "eos_token_id": 2, **SIZES}
    model = transformers.SiglipModel(transformers.SiglipConfig(text_config=text, vision_config=VISION)).eval()
    model.logit_scale.data[:], model.logit_bias.data[:] = 2, -3

    class Processor:
        __call__ = image_processor = processor()

        def tokenizer(self, texts, **_):
            return {"input_ids": torch.tensor([[0, 3 + len(each), 2] for each in texts])}

    tokens = Processor().tokenizer(TEXTS[:1])
    result = quick(IMAGE, model, preprocess=Processor(), target=Prompt(TEXTS[0]))
    assert_values(result, lambda x: model(**tokens, pixel_values=x).logits_per_image.sigmoid())
    with pytest.warns(UserWarning, match=f"own score is a sigmoid for each text, here {result.score:.1%}"):
        quick(IMAGE, model, preprocess=Processor(), target=Prompt(TEXTS[0], TEXTS[2]))
