"""Whatever ends a call carries the result of what was paid for."""

import numpy as np
import pytest

from isv_xai import IsvError
from isv_xai.targets import Score
from tests.explaining.test_counterfactual import IMAGE, Scales, explainer

WEIGHTS = np.linspace(0.1, 1, 16)


class Flaky(Scales):
    def __call__(self, batch):
        if self.seen > 200:
            raise ConnectionResetError("Connection reset by peer")
        return super().__call__(batch)


@pytest.mark.parametrize("estimator", ["surrogate", "permutation"])
def test_a_failing_model_leaves_a_result_that_can_be_refined(estimator):
    with pytest.raises(IsvError, match=r"reset by peer\. That is a fault of a connection") as failure:
        explainer(Flaky(WEIGHTS, 4), budget=1000, estimator=estimator).explain(IMAGE)
    partial = failure.value.partial
    assert 100 < partial.evaluations < 400
    assert explainer(Scales(WEIGHTS, 4)).refine(partial, 300).evaluations > partial.evaluations + 100


@pytest.mark.parametrize(
    ("callback", "after", "kept"), [("progress", 100, 66), ("on_update", 100, 130), ("on_update", 199, 200)]
)
def test_a_failing_callback_keeps_its_own_type_and_carries_the_result(callback, after, kept):
    def fail(done, _=None):
        if getattr(done, "evaluations", done) > after:
            raise KeyError("mine")

    with pytest.raises(KeyError) as failure:
        explainer(Scales(WEIGHTS, 4), budget=200, **{callback: fail}).explain(IMAGE)
    assert len(failure.value.partial.state["samples/coalitions"]) + 2 == kept


def test_a_bad_image_of_a_list_carries_the_earlier_ones():
    with pytest.raises(IsvError, match="Picture 2 of the list") as failure:
        explainer(Scales(WEIGHTS, 4), budget=50).explain([IMAGE, IMAGE, b"no image", IMAGE])
    assert [result.evaluations for result in failure.value.partial] == [50, 50]


def test_a_score_of_minus_infinity_is_refused_and_not_averaged():
    class Vanishing(Scales):
        def __call__(self, batch):
            return super().__call__(batch) - (np.inf if self.seen > 100 else 0)

    with pytest.raises(IsvError, match="infinite score"):
        explainer(Vanishing(WEIGHTS, 4)).explain(IMAGE, target=Score("cat"))
