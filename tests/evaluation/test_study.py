import json
import os
import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logit
from torchvision.datasets import ImageFolder

from isv_xai import Explainer, Explanation, IsvError, IsvWarning
from tests.evaluation.tiny import Colours, class_folders, picture, rows, skip_pages, study

METHODS = ["top-k", "alpha=0.5", "spread", "random", "divisor alpha=0.5", "paper alpha=0.5", "occlusion"]
pytestmark = pytest.mark.usefixtures("no_pages")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with pytest.MonkeyPatch.context() as monkeypatch:
        skip_pages(monkeypatch)
        study(class_folders(folder / "images", 3), folder / "out")
    return folder


@pytest.fixture
def done(unbroken, tmp_path):
    """A finished study, moved to another place."""
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    return tmp_path / "images", tmp_path / "out"


def forbid(monkeypatch, *methods):
    for method in methods:
        monkeypatch.setattr(Explainer, method, lambda *_, **__: pytest.fail("work was done again"))


def results(out):
    return (out / "results.csv").read_bytes()


def test_the_rows_hold_what_the_saved_explanation_and_the_model_say(unbroken):
    table = rows(unbroken / "out")
    assert [row["method"] for row in table] == METHODS * 3
    mean = np.mean([picture(number) for number in range(3)], axis=0)
    for row in table:
        result = Explanation.load(unbroken / "out" / row["explanation"])
        picks = list(map(int, row["regions"].split()))
        assert row["label"] == row["image"].split("/")[0]
        if row["alpha"]:
            chosen = result.select(alpha=float(row["alpha"]))
            assert (picks, int(row["guarded"])) == (chosen.regions, len(chosen.guarded))
        deleted = np.where(np.isin(result.segments, picks)[..., None], mean, result.image)
        odds = np.exp(25 * deleted.mean(axis=(0, 1)) / 255)
        assert float(row["deleted_probability"]) == pytest.approx(odds[result.target] / odds.sum(), rel=1e-4)
        whole = np.exp(25 * result.image.mean(axis=(0, 1)) / 255)
        before, after = (logit(each[result.target] / each.sum()) for each in (whole, odds))
        assert float(row["log_odds_fall"]) == pytest.approx(before - after, abs=1e-3)


def test_the_summary_agrees_with_the_rows(unbroken):
    summary = json.loads((unbroken / "out" / "summary.json").read_text())

    def column(method, name):
        return np.array([float(row[name]) for row in rows(unbroken / "out") if row["method"] == method])

    ours = summary["methods"]["alpha=0.5"]
    for rival in ("top-k", "spread", "random"):
        expected = column("alpha=0.5", "fresh_synergy").sum() / column(rival, "fresh_synergy").sum()
        assert ours["against"][rival]["fresh_synergy"]["ratio_of_sums"] == pytest.approx(expected, rel=1e-4)
    assert ours["measures"]["spread"]["sd"] == pytest.approx(
        column("alpha=0.5", "spread").std(ddof=1), rel=1e-3
    )
    assert ours["guarded"]["share_of_picks"] == pytest.approx(column("alpha=0.5", "guarded").mean() / 4)
    shares = json.loads((unbroken / "out" / "timings.json").read_text())["shares"]
    assert list(shares) == ["explaining", "measuring", "clustering", "reporting"]
    assert sum(shares.values()) == pytest.approx(1) and min(shares.values()) > 0


def test_a_rerun_does_no_work_again(done, unbroken, monkeypatch):
    forbid(monkeypatch, "explain", "game")
    (done[1] / "results.csv").unlink()
    study(*done, seed=np.int64(0), fit="crop", device="cpu")
    assert results(done[1]) == results(unbroken / "out")


@pytest.mark.slow
def test_a_new_k_and_alpha_reuse_the_estimates_and_going_back_is_free(done, unbroken, tmp_path, monkeypatch):
    study(done[0], tmp_path / "direct", k=3, alpha=[0.9, 0.2])
    forbid(monkeypatch, "explain")
    study(*done, k=3, alpha=[0.2, 0.9, 0])
    assert results(done[1]) == results(tmp_path / "direct")
    forbid(monkeypatch, "game")
    study(*done)
    assert results(done[1]) == results(unbroken / "out")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 301}, "budget=300, not 301"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"model": Colours(gain=24.0)}, "model="),
        ({"segments": 16}, "segments="),
        ({"baseline": "black"}, "another baseline"),
    ],
)
def test_settings_are_never_mixed(done, unbroken, change, message):
    with pytest.raises(IsvError, match=message):
        study(*done, **change)
    assert (done[1] / "settings.json").read_bytes() == (unbroken / "out" / "settings.json").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("changed", ["gain", "scale"])
def test_a_function_or_transform_that_changed_under_the_same_name_is_refused(tmp_path, changed):
    inside = {"gain": 25.0, "scale": 255.0}

    def run():
        return study(
            [picture(0)],
            tmp_path,
            lambda batch: inside["gain"] * batch.mean(axis=(2, 3)),
            preprocess=lambda image: np.asarray(image, np.float32).transpose(2, 0, 1) / inside["scale"],
            baseline="gray",
        )

    assert run() == run()
    inside[changed] *= 1.1
    with pytest.raises(IsvError, match="no longer gives the saved scores"):
        run()


@pytest.mark.parametrize(
    ("changed", "message"), [("rows", "other regions"), ("index", "another target function")]
)
def test_a_segments_or_target_function_that_changed_is_named(tmp_path, changed, message):
    inside = {"rows": 6, "index": 0}

    def run():
        return study(
            [picture(0)],
            tmp_path,
            segments=lambda image: np.indices(image.shape[:2])[0] // inside["rows"],
            target=lambda outputs: outputs[:, inside["index"]],
            baseline="gray",
            k=2,
        )

    assert run() == run()
    inside[changed] += 1
    with pytest.raises(IsvError, match=message):
        run()


@pytest.mark.slow
def test_a_model_without_names_takes_the_data_sets(tmp_path):
    folder = class_folders(tmp_path / "images", 3)
    study(ImageFolder(folder), tmp_path / "set", labels=None)
    with pytest.warns(IsvWarning, match="alphabetical order"):
        study(folder, tmp_path / "folder", labels=None)
    for out in ("set", "folder"):
        named = {(row["target"], row["label"]) for row in rows(tmp_path / out)}
        assert named == {("0", "blue"), ("1", "green"), ("2", "red")}
    with pytest.warns(IsvWarning, match="indices are taken to be the model's"):
        study(ImageFolder(class_folders(tmp_path / "two", 2)), tmp_path / "subset", labels=None)


def test_added_images_leave_the_others_alone_and_a_changed_one_is_redone(done, unbroken):
    images, out = done
    seen = []
    for number in (3, 6):
        picture(number).save(images / "red" / "new.png")
        study(images, out, progress=lambda *counts: seen.append(counts))
        assert rows(out)[: 3 * len(METHODS)] == rows(unbroken / "out")
        assert np.array_equal(Explanation.load(out / rows(out)[-1]["explanation"]).image, picture(number))
    assert seen == [(0, 1), (1, 1)] * 2
    picture(9).save(images / "red" / "0.png")
    with pytest.raises(IsvError, match=r"'red/0\.png' in its baseline"):
        study(images, out)


def test_a_sample_has_the_rows_and_the_baseline_of_the_whole_study(tmp_path):
    images = class_folders(tmp_path / "images", 60)
    for limit in (1, 3):
        summary = study(images, tmp_path / str(limit), limit=limit)
    assert (summary["images"], summary["settings"]["baseline"]) == (3, "mean of 50 images")
    assert [row in rows(tmp_path / "3") for row in rows(tmp_path / "1")] == [True] * len(METHODS)


def test_bad_images_are_listed_and_skipped(unbroken, tmp_path):
    images = class_folders(tmp_path / "images", 3)
    (images / "red" / "text.jpg").write_text("not an image")
    (images / "red" / "cut.png").write_bytes((images / "red" / "0.png").read_bytes()[:80])
    with pytest.warns(IsvWarning, match="2 of 5 images were skipped"):
        skipped = study(images, tmp_path / "out")["skipped"]
    assert [each["image"] for each in skipped] == ["red/cut.png", "red/text.jpg"]
    assert "cannot be decoded" in skipped[1]["reason"]
    assert results(tmp_path / "out") == results(unbroken / "out")


def test_settings_that_fail_on_every_image_are_an_error_and_can_be_corrected(unbroken, tmp_path):
    with pytest.raises(IsvError, match=r"Every image that was tried failed.*needs 137 evaluations"):
        study(unbroken / "images", tmp_path, budget=50)
    study(unbroken / "images", tmp_path)
    assert results(tmp_path) == results(unbroken / "out")


def test_a_model_that_breaks_midway_stops_the_study_and_its_work_is_kept(tmp_path):
    finished = []

    def model(batch):
        if len(finished) > 1:
            raise ConnectionError("connection reset")
        return 25 * batch.mean(axis=(2, 3))

    images = [picture(number) for number in range(12)]
    with pytest.raises(IsvError, match="connection reset"):
        study(images, tmp_path, model, progress=lambda done, _: finished.append(done))
    assert (finished, len(list(tmp_path.glob("explanations/*.npz")))) == ([0, 1, 2, 3], 1)


def test_damaged_saved_work_is_made_again(done, unbroken):
    images, out = done
    first = Path(rows(out)[0]["explanation"]).stem
    for path in out.glob(f"*/{first}.*"):
        path.write_bytes(path.read_bytes()[:100])
    study(images, out)
    assert results(out) == results(unbroken / "out")


def test_other_peoples_files_are_not_overwritten(unbroken, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(IsvError, match=r"results\.csv that the study would overwrite"):
        study(unbroken / "images", tmp_path)


def test_a_class_that_the_model_lacks_is_skipped_though_its_folder_comes_first(tmp_path):
    images = class_folders(tmp_path / "images", 3)
    (images / "aardvark").mkdir()
    for number in range(22):
        picture(number).save(images / "aardvark" / f"{number}.png")
    with pytest.warns(IsvWarning, match="22 of 25 images were skipped"):
        assert study(images, tmp_path / "out")["images"] == 3


@pytest.mark.slow
def test_a_run_stopped_before_any_one_of_its_writes_ends_the_same(unbroken, tmp_path, monkeypatch):
    replace = Path.replace
    study(unbroken / "images", tmp_path / "whole", limit=1)
    for last in count():
        writes = count()

        def fragile(draft, path, writes=writes, last=last):
            if next(writes) == last:
                raise KeyboardInterrupt
            return replace(draft, path)

        out = tmp_path / str(last)
        monkeypatch.setattr(Path, "replace", fragile)
        try:
            study(unbroken / "images", out, limit=1)
            break
        except KeyboardInterrupt:
            study(unbroken / "images", out, limit=1)
        for name in ("results.csv", "summary.json"):
            assert (out / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert last >= 9


KILLED = """
import os, signal, sys
from tests.evaluation.tiny import study

def fsync(file, calls=[]):
    calls.append(file)
    if len(calls) == 8:  # the second image's explanation, written but not yet in place
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = fsync
study(*sys.argv[1:], threads=1)
assert False
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_process_is_carried_on_by_another(unbroken, tmp_path, pytestconfig):
    command = [sys.executable, "-c", KILLED, unbroken / "images", tmp_path]
    assert subprocess.run(command, cwd=pytestconfig.rootpath, check=False).returncode == -signal.SIGKILL
    [draft] = (tmp_path / "explanations").glob(".*.part")
    os.utime(draft, (0, 0))
    news = []
    study(unbroken / "images", tmp_path, notify=news.append)
    assert "Images: 2 to do, 1 done already." in news
    assert results(tmp_path) == results(unbroken / "out")
    assert not draft.exists()


def test_a_guess_about_the_model_is_told_once_and_low_probabilities_are_counted(tmp_path):
    images = [(picture(number), (number + 1) % 3) for number in range(3)]
    with pytest.warns(IsvWarning) as caught:
        summary = study(images, tmp_path, preprocess=None)
    assert ["State it with preprocess=" in str(each.message) for each in caught] == [True]
    assert summary["low_probability"] == 3


def test_names_that_a_spreadsheet_would_run_stay_text(tmp_path):
    names = ["+1.png", "-2.png", "=HYPERLINK(1).png", "@a.png", "b;=1+1.png"]
    (tmp_path / "images").mkdir()
    for name in names:
        picture(0).save(tmp_path / "images" / name)
    study(tmp_path / "images", tmp_path / "out", labels=["=cmd|x", "b", "c"], baseline="black", k=2)
    table = rows(tmp_path / "out")
    assert [row["image"] for row in table[:: len(METHODS)]] == [f"'{name}" for name in names[:4]] + [
        "b;'=1+1.png"
    ]
    assert (table[0]["label"], table[0]["silhouette"]) == ("'=cmd|x", "")
    assert min(float(row["fresh_synergy"]) for row in table) < 0  # numbers keep their minus sign


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": [0.5, 2]}, "alpha=2 is outside"),
        ({"alpha": 0}, "top-k is always included"),
        ({"limit": 0}, "limit=0"),
        ({"draws": 10**9}, "past the limit"),
        ({"budgit": 5}, "Did you mean 'budget'"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one"),
        ({"workers": 10**6}, "swamp"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(unbroken, tmp_path, change, message):
    with pytest.raises(IsvError, match=message):
        study(unbroken / "images", tmp_path / "out", **change)
    assert not (tmp_path / "out").exists()
