"""The report in a real browser, with 130 cohorts."""

import json
import re
import shutil
import subprocess

import pytest

import clvspark as clv
from clvspark.simulation.customers import draw_customers
from clvspark.simulation.settings import Simulation
from clvspark.timeunits import Duration

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome")

# The report runs no script, so a page around it does the measuring.
MEASURING = """<iframe src="report.html" width="{width}" height="800" onload="
const page = this.contentDocument, pictures = [...page.images];
document.body.textContent = JSON.stringify({{
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  broken: pictures.filter(each => !each.naturalWidth).length,
  narrowest: Math.min(...pictures.map(each => each.width)),
  plans: [...page.querySelectorAll('h3')].map(each => each.textContent).slice(1, 5)}})"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, months = tmp_path_factory.mktemp("browser"), Duration(129.5, "month")
    log = draw_customers(Simulation(customers=4000, span=months, acquisition=months), 0, 4000).to_pandas()
    result = clv.estimate(log, family="pareto_nbd", pooling="complete", acquisition_costs=80)
    assert len(result.cohorts) == 130
    result.report(folder / "report.html")
    return folder


def browse(folder, page, *flags):
    offline = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={folder}/profile",
    ]
    command = [BROWSER, "--headless", "--no-sandbox", "--allow-file-access-from-files", *offline, *flags]
    return subprocess.run([*command, (folder / page).as_uri()], capture_output=True, text=True, timeout=200).stdout


@pytest.mark.parametrize("width", [360, 1280])
def test_it_fits_the_screen_and_leads_with_the_plans(folder, width):
    (folder / "measuring.html").write_text(MEASURING.format(width=width))
    found = json.loads(re.search(r"<body>(.*)</body>", browse(folder, "measuring.html", "--dump-dom"), re.DOTALL)[1])
    assert found.pop("narrowest") >= 280
    plans = ["Revenue by year of acquisition", "The cohort matrix", "Payback", "Whom to act on"]
    assert found == {"overflow": 0, "broken": 0, "plans": plans}


def test_it_prints_on_a_few_pages(folder):
    browse(folder, "report.html", f"--print-to-pdf={folder}/report.pdf")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (folder / "report.pdf").read_bytes())) <= 10
