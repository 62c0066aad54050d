import subprocess
import sys

import pytest

from tests.docs.pages import PAGES, follow, save_files, steps
from tests.support.workers import ROOT, environment


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=lambda page: page.stem)
def test_a_page_can_be_followed(page, site):
    follow(page, site)


@pytest.mark.checkers
def test_the_node_publisher_gets_its_reply(site):
    follow(ROOT / "docs/wire.md", site, with_node=True)


@pytest.mark.parametrize(
    "check",
    [
        ("pytest", "-q"),
        ("mypy", "--strict", "--cache-dir", ROOT / ".mypy_cache", "--exclude", "publish.py", "."),
    ],
    ids=["pass their tests", "type-check"],
)
def test_the_python_examples(check, tmp_path):
    for page in PAGES:
        save_files(page, tmp_path)
    command = [sys.executable, "-m", *check]
    done = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
