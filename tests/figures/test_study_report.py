import copy

import numpy as np
import pytest

from isv_xai import Explanation, IsvWarning
from isv_xai.figures.study_charts import draw_charts, draw_distributions, draw_tradeoff
from isv_xai.figures.study_measures import MEASURES, number
from isv_xai.figures.study_report import render_report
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
    page = browser.new_page(viewport={"width": 390, "height": 700})
    page.trouble = []
    page.on("console", lambda message: page.trouble.append(message.text))
    page.on("request", lambda request: request.url == alone.as_uri() or page.trouble.append(request.url))
    page.goto(alone.as_uri())
    return page


def test_the_page_stands_alone_and_fits_a_phone(page):
    assert page.trouble == []
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 3
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_phone_shows_the_charts_text_at_ten_pixels_or_more(page, finished):
    samples = {name: np.ones((2, len(finished[1]["methods"]))) for name in MEASURES}
    for name, figure in draw_charts(finished[1], samples, narrow=True):
        shown = page.locator(f"#{name} img").bounding_box()
        width, height = figure.get_size_inches()
        assert shown["height"] / shown["width"] == pytest.approx(height / width, rel=0.15)
        points = figure.axes[0].get_yticklabels()[0].get_fontsize()
        assert points / 72 * shown["width"] / width >= 10


@pytest.mark.parametrize("table", ["findings", "means", "ratios", "tests"])
def test_a_scrolled_table_keeps_its_row_and_column_names_in_view(page, table):
    frame = page.locator(f".scroll:has(#{table})")
    assert frame.evaluate("frame => (frame.scrollTo(1e4, 1e4), frame.scrollLeft)") > 0
    box = frame.bounding_box()
    row_name = page.locator(f"#{table} tr:last-child th").bounding_box()
    column_name = page.locator(f"#{table} tr:first-child th").last.bounding_box()
    assert (row_name["x"], column_name["y"]) == pytest.approx((box["x"], box["y"]), abs=2)
    assert box["height"] <= 700 and row_name["width"] < box["width"] / 2


@pytest.mark.parametrize(
    ("top_k", "shown"),
    [(2.0, ["+50.0% +20.0% to +90.0%", "150.0% ± 10.0%"]), (-2.0, ["−50.0% −90.0% to −20.0%", "–"])],
)
def test_the_ratio_table_says_lower_whatever_the_sign_of_top_ks_sum(browser, finished, top_k, shown):  # noqa: F811
    summary = copy.deepcopy(finished[1])
    summary["methods"]["top-k"]["measures"]["shapley_sum"]["mean"] = top_k
    summary["methods"]["alpha=0.5"]["against"]["top-k"]["shapley_sum"].update(
        ratio_of_sums=1.5, ratio_interval=[1.2, 1.9], mean_of_ratios=1.5, sd_of_ratios=0.1
    )
    charts = dict.fromkeys(("tradeoff", "distributions", "curves"), b"")
    page = browser.new_page()
    page.set_content(render_report(summary, charts, charts, [], 0.01))
    cells = page.locator("#ratios tr").nth(1).locator("td").all_inner_texts()
    assert [" ".join(cell.split()) for cell in cells[:2]] == shown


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
