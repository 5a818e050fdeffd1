import html
import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
OBSERVER = """
<iframe src="report.html" width="1100"></iframe>
<iframe src="unguarded.html"></iframe>
<iframe src="control.html"></iframe>
<output></output>
<script>
onload = () => document.querySelector("output").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentWindow: page}) => ({
    requests: page.performance.getEntriesByType("resource").map(entry => entry.name),
    images: [...page.document.images].map(image => image.naturalWidth),
    cells: [...page.document.querySelectorAll("td")].map(cell => cell.innerText),
    alignment: [...page.document.querySelectorAll("td")].map(cell => page.getComputedStyle(cell).textAlign),
    overflows: page.document.documentElement.scrollWidth > page.innerWidth,
  })));
</script>
"""


@pytest.fixture
def address(tmp_path):
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
def test_a_report_renders_and_makes_no_request(example, tmp_path, address):
    page = example(warnings=["A doubt."]).export(tmp_path / "report.html").read_text("utf-8")
    # The page's security policy would hide a request, so a copy goes without. The control does make one.
    unguarded, removed = re.subn("<meta http-equiv[^>]*>", "", page)
    assert removed == 1
    (tmp_path / "unguarded.html").write_text(unguarded, "utf-8")
    (tmp_path / "control.html").write_text(unguarded + '<img src="absent.png">', "utf-8")
    (tmp_path / "index.html").write_text(OBSERVER)

    command = [CHROMIUM, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", address]
    observed = subprocess.run(command, capture_output=True, check=True, encoding="utf-8", timeout=180).stdout
    report, unguarded, control = json.loads(html.unescape(re.search("<output>(.*)</output>", observed)[1]))

    assert control["requests"] == [f"{address}/absent.png"]
    assert report["requests"] == unguarded["requests"] == []
    assert report["images"] == [600]
    assert report["cells"][:12:4] == ["=1+1", "<b>", "$x_$"]
    assert report["alignment"][:4] == ["left", "right", "right", "right"]
    assert not report["overflows"]
