"""The system's Chromium, for tests of pages: `from tests.browser import browser, visit`."""

import shutil

import pytest

PHONE = {"viewport": {"width": 390, "height": 664}, "has_touch": True, "is_mobile": True}
NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")


# Not for the whole session: while Playwright runs, its event loop stops other tests from starting theirs.
@pytest.fixture(scope="module")
def browser():
    """A Playwright Browser."""
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    executable = next(filter(None, map(shutil.which, NAMES)), None)
    if executable is None:
        pytest.skip(f"no Chromium on PATH (looked for {', '.join(NAMES)})")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=executable)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser):
    """Opens an HTML file offline, and fails the test on a script error or a request outside its folder."""
    faults, pages = [], []

    def open_file(file, **options):
        allowed = (file.parent.as_uri(), "data:")
        page = browser.new_page(offline=True, **options)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(allowed) or faults.append(request.url))
        page.goto(file.as_uri())
        pages.append(page)
        return page

    yield open_file
    for page in pages:
        page.close()
    assert faults == []


def on_screen(locator):
    """Whether all of an element lies in the window."""
    return locator.evaluate(
        """element => {
            const box = element.getBoundingClientRect();
            return box.height > 0 && box.top >= -1 && box.bottom <= innerHeight + 1
                && box.left >= -1 && box.right <= innerWidth + 1;
        }"""
    )
