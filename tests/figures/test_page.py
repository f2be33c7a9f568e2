import numpy as np
import pytest

from isv_xai.result.claim import Claim
from tests.browser import browser  # noqa: F401
from tests.explanations import MARKUP, close_call, many_regions, two_clusters

pytestmark = pytest.mark.slow


@pytest.fixture
def show(browser, tmp_path):  # noqa: F811
    """Opens a page offline, and fails the test on any script error or request."""
    faults, pages = [], []

    def open_page(result, html=None, **options):
        file = tmp_path / "page.html"
        result.to_html(file) if html is None else file.write_text(html, encoding="utf-8")
        page = browser.new_page(offline=True, **options)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda r: r.url.startswith((file.as_uri(), "data:")) or faults.append(r.url))
        page.goto(file.as_uri())
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def region(page, number):
    return page.locator(f'[data-region="{number}"]')


def picks(page):
    return [int(text) for text in page.locator("#picks button").all_inner_texts()]


def dots(page):
    return page.eval_on_selector_all("#dots > g", "dots => dots.map(dot => dot.classList[0])")


def redness(page, number):
    red, _, blue = bytes.fromhex(region(page, number).get_attribute("fill")[1:])
    return red - blue


def coloured(page):
    return page.eval_on_selector("#regions", "group => getComputedStyle(group).opacity") != "0"


def test_the_sliders_show_what_python_picks(show):
    result = two_clusters()
    page = show(result)
    assert picks(page) == [0, 15, 4]
    for k, alpha in ((3, 0), (5, 0.8), (1, 0.8), (16, 1), (2, 0.15)):
        page.get_by_label("Picks, k").fill(str(k))
        page.get_by_label("Spread, α").fill(str(alpha))
        assert picks(page) == result.select(k, alpha).regions
        assert len(dots(page)) == k
    page.get_by_text("Reset").click()
    assert picks(page) == [0, 15, 4]


def test_dragging_a_slider_rests_on_a_stop(show):
    page = show(two_clusters())
    box = page.locator("#alpha").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 + 1, box["y"] + box["height"] / 2)
    assert page.inner_text("#alpha-shown") == "0.5"
    page.mouse.move(box["x"], box["y"], steps=4)
    page.mouse.up()
    assert picks(page) == [0, 1, 4]


def test_firm_picks_are_marked(show):
    page = show(close_call())
    assert dots(page) == ["firm", "firm", "loose"]
    assert page.locator("#picks td:last-child").all_inner_texts()[0] == "firm, 100%"
    page.locator("#k").fill("5")
    page.locator("#alpha").fill("0.6")
    other = close_call(k=5, alpha=0.6)
    shown = [int(text.split()[-1][:-1]) for text in page.locator("#picks td:last-child").all_inner_texts()]
    assert shown == pytest.approx(100 * other.stability[other.regions], abs=1)
    assert [kind == "firm" for kind in dots(page)] == [pick in other.firm for pick in other.regions]


def test_heat_map_hover_and_click(show):
    page = show(two_clusters())
    assert not coloured(page)
    page.get_by_label("Heat map").check()
    assert coloured(page) and redness(page, 0) > 30 and redness(page, 7) < -30
    region(page, 7).hover()
    assert page.inner_text("#readout") == "Region 7: value −0.050 ± 0.001."
    region(page, 0).click()
    region(page, 7).hover()
    assert page.inner_text("#readout").endswith("Synergy with region 0: −0.0100.")
    assert page.inner_text("#partners").split() == ["1", "+0.0400", "4", "+0.0300", "7", "−0.0100"]
    assert redness(page, 1) > 30 and abs(redness(page, 15)) < 4
    region(page, 0).click()
    assert page.inner_text("#quantity") == "Shapley value"


def test_the_keyboard_alone_does_everything(show):
    page = show(two_clusters(alpha=0.33))

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    press("Tab", "ArrowRight", "ArrowDown", "PageUp", "Enter")
    assert page.inner_text("#synergy-title") == "Strongest synergies of region 4"
    press("Escape")
    assert not coloured(page)
    press("Tab", "ArrowLeft", "Tab")
    assert (page.inner_text("#k-shown"), page.inner_text("#alpha-shown")) == ("2", "0.33")
    for key, alpha in (("ArrowRight", "0.35"), ("ArrowRight", "0.4"), ("End", "1"), ("Home", "0")):
        press(key)
        assert page.inner_text("#alpha-shown") == alpha
    assert picks(page) == [0, 1]
    press("Tab", "Space")
    assert coloured(page)
    press("Tab", "Tab", "Tab", "Tab", "Enter")
    assert page.inner_text("#quantity") == "Synergy with region 1"


def test_a_phone_and_a_class_name_full_of_markup(show):
    label = MARKUP + "w" * 80
    result = two_clusters(label=label, probability=0.001, settings={MARKUP: MARKUP})
    page = show(result, viewport={"width": 320, "height": 640}, has_touch=True, is_mobile=True)
    page.get_by_text("How this was made").tap()
    region(page, 14).tap()
    assert page.inner_text("#partners").split() == ["15", "+0.0500"]
    assert [page.inner_text(tag) for tag in ("h1", "dt", "dd")] == [label, MARKUP, MARKUP]
    assert "almost nothing to explain" in page.get_by_role("note").inner_text()
    assert page.evaluate("[window.hacked, document.images.length]") == [None, 0]
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_every_pixel_belongs_to_its_own_regions_path(show):
    segments = np.random.default_rng(0).integers(0, 16, (12, 20))
    segments[2:9, 3:10], segments[4:6, 5:7] = 0, 1  # scattered pieces, and a hole
    page = show(two_clusters(segments=segments, image=np.zeros((12, 20, 3), np.uint8)))
    script = """cells => cells.map(([y, x]) =>
        paths.flatMap((path, region) => path.isPointInFill({x: x + 0.9, y: y + 0.1}) ? [region] : []))"""
    assert (
        page.evaluate(script, [list(cell) for cell in np.ndindex(12, 20)]) == segments.reshape(-1, 1).tolist()
    )


def test_two_results_in_a_notebook_do_not_disturb_each_other(show):
    cells = two_clusters(label=MARKUP)._repr_html_() + two_clusters(k=2)._repr_html_()
    page = show(None, f"<meta charset=utf-8>{cells}")
    first, second = (page.frame_locator(f"iframe >> nth={index}") for index in range(2))
    first.locator("#alpha").fill("0")
    assert (picks(first), picks(second)) == ([0, 1, 4], [0, 15])
    assert first.locator("h1").inner_text() == MARKUP


def test_2500_regions_keep_every_synergy_to_three_digits(show, tmp_path):
    result = many_regions()
    page = show(result)
    assert (tmp_path / "page.html").stat().st_size < 10e6
    assert picks(page) == result.regions
    row = np.delete(page.evaluate("paths.map((_, other) => synergy(1700, other))"), 1700)
    np.testing.assert_allclose(row, np.delete(result.matrix[1700], 1700), rtol=1e-3)
    page.locator("#k").fill("4")
    assert picks(page) == result.select(k=4).regions
    assert dots(page) == ["unknown"] * 4
    assert "for k = 10, α = 0.5 only" in page.inner_text("#notes")


def test_the_pieces_are_tinted_and_the_claim_can_be_shown(show):
    page = show(two_clusters(values_error=np.full(16, 0.02), claim=Claim((0, 1), 0.125, 2, MARKUP)))
    assert page.locator("#tint-key").inner_text().split() == ["A", "65%", "B", "35%", "counts", "against"]
    assert page.eval_on_selector_all("#tints > g", "all => all.map(g => g.children.length)") == [3, 2, 1]
    assert page.locator("#tints").is_visible() and not page.locator("#claimed").is_visible()
    assert "<img src=x" in page.locator("#claim").inner_text()
    page.locator("#hide").check()
    page.locator("#pieces").uncheck()
    assert page.locator("#claimed").is_visible() and not page.locator("#tints").is_visible()
    assert page.locator("#notes").inner_text() == ""
    page.locator("#k").fill("7")
    assert "no evidence: 6, 7." in page.locator("#notes").inner_text()
