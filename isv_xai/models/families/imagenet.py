"""ImageNet's class names and WordNet ids, as timm ships them."""

from collections.abc import Sequence
from functools import cache

from isv_xai.models.classes import Classes


@cache
def imagenet_classes(subset: str = "imagenet-1k") -> Classes:
    from timm.data import ImageNetInfo

    info = ImageNetInfo(subset)
    lemmas = info.label_descriptions()
    aliases = [f"{lemma}, {wordnet}" for lemma, wordnet in zip(lemmas, info.label_names(), strict=True)]
    return Classes([lemma.split(",")[0] for lemma in lemmas], aliases)


def with_wordnet_ids(names: Sequence[str]) -> Classes:
    """Another library's names, which also answer to synonyms and ids if they are ImageNet's."""
    if len(names) == 1000 and names[0].startswith("tench") and names[-1].startswith("toilet tissue"):
        return Classes(names, imagenet_classes().aliases)
    return Classes(names)
