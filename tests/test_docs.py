"""The manual's examples, run in order in one folder for each page."""

import os
import re
import sys
from pathlib import Path

import pytest
import tracer_log
from commands import ROOT, execute, wsld

from wsld_mpi.case.expression import FUNCTIONS
from wsld_mpi.case.schema import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
RUNS = re.compile("```(toml|python|sh)")
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def follow(page):
    """Returns what its commands print. They may only warn as the page says that they do."""
    whole, printed = page.read_text(), ""
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for name in ("docs", "scripts"):
        Path(name).symlink_to(ROOT / name)
    for block in BLOCK.finditer(whole):
        language, text = block.groups()
        if language == "toml":
            name = re.search(r"`(\w+\.toml)`:\s*$", whole[: block.start()])
            Path(name[1] if name else "spill.toml").write_text(text)
            if not name:  # or the page runs it itself
                done = wsld("spill.toml", "--output", "trial.h5", "--force")
                assert "finished" in done.stdout and "warning" not in done.stderr
        elif language == "python":
            assert "Warning" not in execute([sys.executable, "-c", text]).stderr
        elif language == "sh":
            done = execute(["bash", "-ec", text], env=path)
            assert all(line[:50] in whole for line in done.stderr.splitlines() if "warning" in line)
            printed += done.stdout
    return printed


@pytest.mark.parametrize(
    "page", [p for p in PAGES if RUNS.search(p.read_text()) and p != TUTORIAL], ids=lambda p: p.name
)
@pytest.mark.usually(first=1)
def test_the_examples_run(page):
    follow(page)


def test_the_tutorial_finds_what_its_data_were_made_with():
    assert (ROOT / "docs/tracer-log.csv").read_text().strip() == tracer_log.text()
    values = re.compile(r"(\w+) = (\S+) +\+/- (\S+)")
    found, shown = (values.findall(text) for text in (follow(TUTORIAL), TUTORIAL.read_text()))
    assert len(found) == 3 and Path("fitted.png").exists() and Path("prediction.csv").exists()
    for (name, value, error), (_, printed, _) in zip(found, shown, strict=True):
        assert abs(float(value) - tracer_log.TRUTH[name]) < 2 * float(error)
        assert float(value) == pytest.approx(float(printed), rel=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        target = page.parent / name
        assert target.exists(), name
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_every_key_and_function_is_described():
    text = (ROOT / "docs/case-files.md").read_text()
    keys = [f"`{table}.{key}`" for table in KEYS if table not in "yz" for key in KEYS[table]]
    assert [word for word in [*keys, *FUNCTIONS] if word not in text] == []
