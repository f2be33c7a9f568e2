import numpy as np
import pytest

from isv_xai import Explanation, IsvWarning
from isv_xai.figures.study_charts import draw_distributions, draw_tradeoff
from isv_xai.figures.study_measures import MEASURES, number
from tests.browser import browser  # noqa: F401
from tests.evaluation.tiny import picture, rows, study

MARKUP = '</title><img src=x onerror="alert(1)"> $x^$ {{ 7*7 }}'

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "images").mkdir()
    for index in range(14):
        picture(3 * index).save(folder / "images" / f"{index} <b>&amp;.png")
    (folder / "images" / "<i>broken.png").write_text("")
    with pytest.warns(IsvWarning, match="skipped"):
        options = {"labels": [MARKUP, "g", "b"], "alpha": [0.5, 1], "baseline": "gray"}
        return folder / "out", study(folder / "images", folder / "out", **options)


@pytest.fixture(scope="module")
def page(browser, finished, tmp_path_factory):  # noqa: F811
    alone = tmp_path_factory.mktemp("alone") / "report.html"
    alone.write_bytes((finished[0] / "report.html").read_bytes())
    page = browser.new_page(viewport={"width": 375, "height": 700})
    page.trouble = []
    page.on("console", lambda message: page.trouble.append(message.text))
    page.on("request", lambda request: request.url == alone.as_uri() or page.trouble.append(request.url))
    page.goto(alone.as_uri())
    return page


def test_the_page_stands_alone_and_fits_a_phone(page):
    assert page.trouble == []
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 1000)") == [True] * 3
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_names_stay_text(page):
    assert page.locator(".exhibit h3").first.inner_text().startswith(MARKUP)
    assert page.locator(".exhibit h3 span").first.inner_text().endswith(" <b>&amp;.png")
    assert page.locator("#skipped + ul b").inner_text() == "<i>broken.png"


def test_the_tables_show_the_summary_and_losses_as_well_as_wins(page, finished):
    methods = finished[1]["methods"]
    cells = page.locator("#means tr").nth(1).locator("td").all_inner_texts()
    assert [cell.split()[0] for cell in cells] == [
        number(method["measures"]["shapley_sum"]["mean"]) for method in methods.values()
    ]
    against = page.locator("#findings tr", has_text="Shapley sum").locator("td b").all_inner_texts()
    assert against[2] == "better"  # than random picks
    against = page.locator("#findings tr", has_text="Spatial spread").locator("td b").all_inner_texts()
    assert against[1] == "worse"  # than spread top-k


def test_the_gallerys_dots_lie_in_the_picked_regions(page, finished):
    assert page.locator(".exhibit").count() == 12
    shown = page.locator(".exhibit").first
    row = [row for row in rows(finished[0]) if row["image"] == shown.locator("h3 span").inner_text()][1]
    dots = shown.locator("svg").nth(1).locator("circle")
    places = dots.evaluate_all("all => all.map(dot => [dot.cy.baseVal.value, dot.cx.baseVal.value])")
    segments = Explanation.load(finished[0] / row["explanation"]).segments
    assert " ".join(str(segments[int(y), int(x)]) for y, x in places) == row["regions"]


def test_the_trade_off_curve_joins_top_k_and_each_alpha(finished):
    summary = finished[1]
    means = [
        [
            summary["methods"][name]["measures"][measure]["mean"]
            for measure in ("shapley_sum", "fresh_synergy")
        ]
        for name in ("top-k", "alpha=0.5", "alpha=1")
    ]
    assert draw_tradeoff(summary).axes[1].lines[-1].get_xydata().tolist() == means


def test_a_measure_that_needs_more_picks_says_so(finished):
    figure = draw_distributions(finished[1], {name: np.full((2, 5), np.nan) for name in MEASURES})
    assert figure.axes[4].texts[0].get_text() == "needs at least 3 picks"
