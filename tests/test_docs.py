"""The manual's examples, run in order in one folder for each page."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from commands import ROOT, execute, wsld

from wsld_mpi.case.expression import FUNCTIONS
from wsld_mpi.case.schema import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
def test_the_examples_run(page):
    for language, text in BLOCK.findall(page.read_text()):
        if language == "toml":
            Path("spill.toml").write_text(text)
            done = wsld("spill.toml", "--output", "trial.h5", "--force")
            assert "finished" in done.stdout and "warning" not in done.stderr
        elif language == "python":
            assert "Warning" not in execute([sys.executable, "-c", text]).stderr
        elif language == "sh":
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                folder = ROOT if "/" in program else Path(sys.executable).parent
                assert "warning" not in execute([folder / program, *words]).stderr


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


def test_the_fit_recovers_alpha():
    out = execute([sys.executable, ROOT / "docs/fit_alpha.py"]).stdout
    assert [*map(float, re.findall(r"\d\.\d+", out))] == pytest.approx([1.6, 0.5], abs=0.01)
