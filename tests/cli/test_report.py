"""The report: its numbers, its warnings, and what a real browser makes of it."""

import csv
import html
import io
import json
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from .examples import prepared

WELL, GONE = '<img src=x onerror="alert(1)">', "</svg><script>$a_{$ & 病"
SITE = "<b>north</b>"
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
# The report forbids scripts, so another local page looks into it.
INSPECTOR = """<!doctype html><pre id="found"></pre>
<iframe src="report.html" width="420" height="800" onload="
const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
found.textContent = JSON.stringify({
  foreign: all('script, img, b, iframe, object').length,
  loaded: this.contentWindow.performance.getEntriesByType('resource').map(each => each.name),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  heights: all('svg').map(each => each.getBoundingClientRect().height),
  drawn: all('svg text').filter(each => each.getBBox().width > 0).map(each => each.textContent),
  cells: all('th').map(each => each.innerText),
  broken: all('a').filter(each => !page.querySelector(each.hash)).length,
  styled: getComputedStyle(page.querySelector('.state rect')).fill,
})"></iframe>"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.rows, self._in_cell = set(), [], [], False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self.rows += [[]] * (tag == "tr")
        self._in_cell = tag in ("td", "th")

    def handle_data(self, data):
        if self._in_cell:
            self.rows[-1].append(data)


@pytest.fixture(scope="module")
def written(lasting):
    """At one site there are 2 jumps in 4 units of time at risk, and at the other 2 in 1."""
    stays = [(GONE, 1, SITE), (GONE, 2, SITE), ("", 1, SITE), (GONE, 0.5, "z"), (GONE, 0.5, "z")]
    table = io.StringIO()
    csv.writer(table).writerows(
        [("id", "from", "to", "duration", "site")]
        + [(k, WELL, *stay) for k, stay in enumerate(stays)]
    )
    lasting.write("stays.csv", table.getvalue())
    lasting("init", "stays.csv", "--covariate", "site", "--out", "model.toml")
    lasting("fit", "model.toml", "--out", "fit.json")
    done = lasting("report", "fit.json", "--at", 2, "--title", "<i>Ours</i>")
    assert done.status == 0 and "warning" not in done.err, done.err
    return lasting


def test_the_numbers_are_the_closed_forms(written):
    text = written.read("report.html")
    rows = Page(text).rows
    assert [WELL, "1", "4"] in rows and [WELL, "2 (0.5 to 8)"] in rows
    assert any(row[:2] == [WELL, "2"] and row[2].startswith("0.368 (") for row in rows)
    assert any(row[0].startswith("effects.site=z") and row[1] == "4" for row in rows)
    assert f"typical subject: site = {html.escape(SITE)}" in text and "Warnings" not in text


def test_labels_stay_text_and_nothing_is_fetched(written):
    page = Page(written.read("report.html"))
    assert not page.tags & {"script", "img", "b", "i", "iframe"} and "svg" in page.tags
    links = [value for name, value in page.attributes if name in ("href", "src", "xlink:href")]
    assert links and all(link.startswith(("#", "data:")) for link in links)
    assert not re.search(r"https?:|@import", written.read("report.html"))


def test_in_a_browser(written, tmp_path):
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    written.write("inspector.html", INSPECTOR)
    flags = "headless disable-gpu no-first-run disable-background-networking disable-sync "
    flags += "disable-component-update disable-quic allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    command += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        (written.folder / "inspector.html").as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    found = json.loads(html.unescape(re.search(r'id="found">(.*?)</pre>', done.stdout)[1]))
    assert (found["foreign"], found["loaded"], found["broken"], found["overflow"]) == (0, [], 0, 0)
    assert len(found["heights"]) == 6 and min(found["heights"]) > 40
    assert WELL in found["cells"] and GONE in found["drawn"] and found["styled"] != "rgb(0, 0, 0)"


def test_warnings_come_first_and_no_chart_needs_matplotlib(ctsmc, monkeypatch):
    prepared(ctsmc, table="id,t,y\n1,0,A\n1,1,A\n")("fit", "model.toml", "--out", "fit.json")
    ctsmc.write("visits.csv", "id,t,y\n1,0,A\n1,2,A\n")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert ctsmc("report", "fit.json").status == 0
    top = ctsmc.read("report.html").partition("<main>")[0]
    for warning in "Not converged", "not the one that was fitted", "pip install matplotlib":
        assert warning in top
