"""A CLIP-style model's zero-shot probability."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from isv_xai.errors import IsvError
from isv_xai.targets.outputs import readout
from isv_xai.targets.protocol import PROBABILITY, ResolvedTarget, TargetContext
from isv_xai.targets.readers import embeddings
from isv_xai.targets.similarity import unit


@dataclass(frozen=True)
class Prompt:
    """The probability of `text`, in a softmax over it and the texts `against`."""

    text: str
    against: Sequence[str] = ()
    read = staticmethod(embeddings)

    def __post_init__(self) -> None:
        several = isinstance(self.against, Iterable) and not isinstance(self.against, str)
        texts = [self.text, *(self.against if several else [self.against])]
        if not all(isinstance(text, str) and text.strip() for text in texts) or len(set(texts)) < 2:
            raise IsvError("Prompt needs a text and its rivals, as in Prompt('a dog', against=['a cat']).")
        # So that one list of all the texts can serve for each of them.
        object.__setattr__(self, "against", tuple(map(str, dict.fromkeys(texts)))[1:])

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        if context.embed_texts is None:
            raise IsvError(
                "Prompt needs a CLIP-style model from transformers, such as openai/clip-vit-base-patch32. "
                "With another, embed the text yourself and pass Similarity(vector)."
            )
        vectors = context.embed_texts([self.text, *self.against])
        log_odds = readout("logits", len(vectors), [0])
        return ResolvedTarget(
            self, lambda rows: log_odds(unit(rows) @ vectors.T)[:, 0], self.text, PROBABILITY, log_odds=True
        )
