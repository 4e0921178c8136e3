import base64
import os
import shutil
from xml.etree import ElementTree

import pytest
from pages import report, watcher
from rigs import bowl, drive, hill, optimizer, tuner
from selenium import webdriver
from selenium.common import WebDriverException
from selenium.webdriver.support.wait import WebDriverWait

from deltasafe import Limit, open_run
from deltasafe.core.problem.reading import Reading
from deltasafe.search.base import add_readings

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
MISSING = not (CHROMIUM and DRIVER)
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)
pytestmark = pytest.mark.skipif(
    MISSING and not os.environ.get("DELTASAFE_NO_SKIPS"), reason="needs chromium and chromedriver on the PATH"
)


@pytest.fixture(scope="module")
def browser():
    assert not MISSING
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


@pytest.fixture
def show(browser, folder):
    """Opens run.html at a width, and gives a function that evaluates JavaScript there."""

    def call(width=1280):
        screen = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get((folder / "run.html").as_uri())
        return lambda code: browser.execute_script(f"const $ = (s) => document.querySelector(s); return {code}")

    yield call
    complaints = browser.get_log("browser")  # whatever the page's policy blocks is among them
    browser.get("about:blank")
    assert complaints == []


def crowded(count):
    opt = optimizer(budget=9)
    xs = [3 + 4 * i / count for i in range(count)]
    add_readings(opt, lambda s: [Reading.checked(s.problem, i, "added", x, hill(x), None) for i, x in enumerate(xs)])
    return opt


def test_the_users_text_stays_text_and_the_page_fits_wide_and_narrow(show):
    name, unit = "</td><img src=missing.png>&amp;温度", '"><i>$\\mu{$'
    reason = "</div><script>document.title = 'ran'</script>\n" + "long" * 200
    limit = Limit(lipschitz={"a": 1, "b": 1}, noise_bound=0, at_most=30)
    opt = tuner(limits={name: limit}, units={name: unit, "a": unit})
    drive(opt, bowl, lambda x: {name: 21}, steps=3)
    opt.ask()
    opt.tell_failed(reason + "\0\ud800")
    report(opt)
    pictures = []
    for width in (1280, 360):
        page = show(width)
        assert page("document.documentElement.scrollWidth") <= width
        assert page("document.title") == "run.db · deltasafe"
        assert page("document.querySelectorAll('script, i, img').length") == 1
        assert page("$('#failures .prose').textContent") == reason + r"\x00\ud800"
        assert f"{name} ({unit})" in page("$('#readings thead').textContent")
        assert page("performance.getEntriesByType('resource').length") == 0
        assert page("$('img').width / $('img').naturalWidth") > 0.6  # so its words can be read
        pictures.append(page("$('img').currentSrc"))
    assert pictures[0] != pictures[1]
    drawing = ElementTree.fromstring(base64.b64decode(pictures[0].partition(",")[2]))
    assert f"at most 30 {unit}" in list(drawing.itertext())


def test_long_notes_are_wrapped_and_not_cut_off(show, no_matplotlib):
    limit = Limit(lipschitz=1, noise_bound=0, at_most=30)
    opt = optimizer(limits={"temperature of the housing": limit, "temperature of the crystal": limit})
    opt.add_reading(9, -1, {"temperature of the housing": 31, "temperature of the crystal": 32})
    report(opt)
    page = show(1000)
    assert len(page("$('#readings .remarks').textContent")) > 100
    assert page("$('#readings .table').scrollWidth <= $('#readings .table').clientWidth")


def test_ten_thousand_readings_are_all_there_and_few_are_laid_out(show, no_matplotlib):
    assert len(report(crowded(10_000))) < 3_000_000
    page = show()
    rows = "[...document.querySelectorAll('#readings tbody tr')]"
    assert page(f"{rows}.map((row) => Number(row.cells[0].textContent))") == list(range(9999, -1, -1))
    assert page(f"{rows}.filter((row) => row.checkVisibility()).length") == 200
    page("$('#readings-0 summary').click()")
    assert page(f"{rows}.at(-1).checkVisibility()")


def test_an_open_browser_follows_the_run_and_keeps_the_readers_place(browser, show, no_matplotlib):
    wait = WebDriverWait(browser, 60, 0.1, [WebDriverException])
    place = "[$('#readings-0').open, Math.round($('#readings-0').getBoundingClientRect().top)]"
    with open_run("run.db", crowded(300)) as run:
        writer, page = watcher(), show()
        wait.until(
            lambda _: page(
                "($('#readings-0').open = true, scrollBy(0, $('#readings-0').getBoundingClientRect().top + 500), true)"
            )
        )
        run.ask()
        run.tell_failed("This pushes the readings\ndown the page.")
        writer.keep_up()
    wait.until(lambda _: page("document.readyState == 'complete' && $('#failures').textContent.includes('pushes')"))
    assert wait.until(lambda _: page(f"document.readyState == 'complete' && {place}")) == [
        True,
        pytest.approx(-500, abs=2),
    ]
    assert wait.until(lambda _: page("[$('#stale').hidden]")) == [True]


def test_a_page_whose_watcher_has_died_says_so(show, no_matplotlib, monkeypatch):
    open_run("run.db", optimizer()).close()
    with monkeypatch.context() as patch:
        patch.setattr("time.time", lambda: 1e9)
        watcher()
    assert show()("$('#stale').checkVisibility()")
