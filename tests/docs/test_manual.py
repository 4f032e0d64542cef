"""The tutorial runs as written, the manual's figures are the measured ones, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.figures.manual import ROOT, rendered
from tests.support.nodes import free_port

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


@pytest.mark.extended
def test_the_tutorial_ends_in_a_measured_saving(newest, tmp_path):
    """Its `bash` block installs mico-os and starts a node, which the tests have done. The `sh` blocks are the rest."""
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    port = free_port()
    script = script.replace("serve docstrings", f"serve docstrings --listen 127.0.0.1:{port}").replace(
        ":9201", f":{port}"
    )
    # A test machine may be slow to start the proxy.
    ready = f"""curl -s http://127.0.0.1:{port}/_mico/health | grep -q '"shards"'"""
    script = script.replace("sleep 10", f"for _ in $(seq 120); do {ready} && break; sleep 1; done")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"MICO_OS_URL": newest.url, "PATH": path}
    done = subprocess.run(["bash", "-euc", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    saving, kept = (
        float(re.search(rf"^{label} +([\d.]+)", done.stdout, re.MULTILINE)[1]) for label in ("Saving", "Overlap")
    )
    assert done.stdout.count("Gain.") == 1 and saving > 1 and kept > 90
    assert "X-Mico-Served: shards" in done.stdout and (tmp_path / "report.html").exists()
    assert not [index for index in newest.call("GET", "/_alias") if "docstrings" in index]


def test_tables_and_plots_are_those_that_were_measured():
    assert not [file.name for file, text in rendered().items() if file.read_text() != text]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken
