"""A loaded model, and the games that it plays. Importing this loads torch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from isv_xai.common.locks import PROCESS_LOCK, ForkSafeLock
from isv_xai.errors import IsvError, warn
from isv_xai.explaining.aiming import Aims, point
from isv_xai.explaining.resuming import Kept, check_same_model, target_of
from isv_xai.explaining.staging import Staged
from isv_xai.games.blackbox import Integers
from isv_xai.images.colours import Inputs
from isv_xai.images.frames import Frame
from isv_xai.images.preprocessing import whole
from isv_xai.inference.checking import CheckedModel
from isv_xai.inference.devices import usable_threads
from isv_xai.inference.game import ImageGame
from isv_xai.models.classifiers import Classifier
from isv_xai.models.networks import Network
from isv_xai.result.explanation import Explanation
from isv_xai.targets.function import Function
from isv_xai.targets.model_output import OutputReader, Reader
from isv_xai.targets.parsing import refuse_one_hot
from isv_xai.targets.probability import Class
from isv_xai.targets.protocol import Target, TargetContext
from isv_xai.targets.readers import FOR_EMBEDDINGS, class_scores

MOST_READERS = 2  # each keeps a compiled copy of the model


class Loaded:
    def __init__(self, load: Callable[[], Classifier], head: int | str | None, **running: Any) -> None:
        """`running` are the backend, device and threads."""
        usable_threads(None)
        with PROCESS_LOCK:  # loading borrows torch's random stream and the warning filters
            self.classifier = load()
        self.lock = ForkSafeLock()
        self._finder = partial(OutputReader, classes=len(self.classifier.classes.names), head=head)
        self._running = running
        self._readers: list[tuple[Reader, CheckedModel]] = []
        self._functions: dict[str, Function] = {}  # the latest of each name, since results do not hold them
        self._detects = False
        self._reading(class_scores)  # a wrong device is refused at once

    def game(self, read: Reader, inputs: Inputs, baseline: Inputs, regions: Integers) -> ImageGame:
        """With its ends evaluated, and checked against the caller's own object."""
        return self._reading(read).game(inputs, baseline, regions)

    def play(self, staged: Staged, targets: Sequence[Target]) -> tuple[ImageGame, Aims]:
        """The picture's game, which returns these targets' numbers."""
        targets = self._suited(targets)
        read = targets[0].read
        if any(target.read != read for target in targets):
            raise IsvError("target= mixes kinds that read different outputs. Explain them in separate calls.")
        game = self.game(read, staged.view.inputs, staged.hidden, staged.regions)
        context = self._sight(game, read, staged.view.frame, self.classifier.output, staged.inputs_of)
        each = [target.resolve(context) for target in targets]
        refuse_one_hot(targets, context.ends[0].size)
        for warning in dict.fromkeys([self._reading(read).network.warning, *(aim.warning for aim in each)]):
            if warning:
                warn(warning)
        self._functions |= {target.name: target for target in targets if isinstance(target, Function)}
        return game, point(game, context, each)

    def replay(self, result: Explanation, kept: Kept, function: Any = None) -> tuple[ImageGame, Aims]:
        """The result's own game, unless this is another model."""
        target = target_of(result, kept, function, self._functions)
        game = self.game(target.read, kept.inputs, kept.baseline, result.segments)
        if game.ends()[0].size != result.settings.get("outputs"):
            check_same_model(result, None)
        size = (game.shape[1], game.shape[0])  # a settled target counts in the input's pixels
        context = self._sight(game, target.read, Frame(size, whole(size)), result.settings["output"], None)
        aims = point(game, context, [target.resolve(context)])
        check_same_model(result, aims.ends[:, 0])
        return game, aims

    def _suited(self, targets: Sequence[Target]) -> Sequence[Target]:
        """To a detector, a class means its strongest detection. A model without classes says what to ask."""
        classifier = self.classifier
        if classifier.headless and classifier.output == "auto" and any(isinstance(t, Class) for t in targets):
            prompt = "For a text, pass target=Prompt('a dog', against=['a cat']). " * bool(classifier.texts)
            raise IsvError(
                f"{classifier.name} has no classifier head, so it has no classes. {prompt}{FOR_EMBEDDINGS}."
            )
        return targets

    def _sight(
        self,
        game: ImageGame,
        read: Reader,
        frame: Frame,
        output: str,
        inputs_of: Callable[[Any], Inputs] | None,
    ) -> TargetContext:
        def evaluate_image(picture: Any) -> Any:
            if inputs_of is None:
                raise IsvError("This explanation does not hold its target. Explain the image again.")
            return game.outputs_for(inputs_of(picture))

        model, integers = self.classifier, self._reading(read).network.whole_numbers
        ends = np.stack(game.ends())
        return TargetContext(
            ends,
            model.classes,
            output,
            model.ending,
            integers,
            frame,
            game.shape,
            evaluate_image,
            model.texts,
        )

    def _reading(self, read: Reader) -> CheckedModel:
        """The model as this reader sees it."""
        for known, checked in self._readers:
            if known == read:
                return checked
        model = self.classifier
        network = Network(model.model, self._finder(read), model.preprocessing.channels_last)
        checked = CheckedModel(network, lock=self.lock, **self._running)
        self._readers = [(read, checked), *self._readers][:MOST_READERS]
        return checked
