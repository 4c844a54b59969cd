"""The commands and programs in the docs run as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from systems import output_excess_cost

import fastlqg as fl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL
    )


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    Path("main.c").write_text(*blocks("docs/tutorial.md", "c"))
    for command in blocks("docs/tutorial.md", "sh"):
        done = subprocess.run(command, shell=True, check=True, capture_output=True, text=True)
    names = {}
    exec(*blocks("docs/tutorial.md", "python"), names)
    assert float(done.stdout.split()[0]) == pytest.approx(names["u"][0], rel=1e-4)
    assert names["controller"].report.learned.order == 2
    assert output_excess_cost(fl.plants.example(), names["controller"], 5) < 0.01


@pytest.mark.parametrize("page", ["README.md", "docs/method.md"])
def test_the_example_prints_a_cost_near_the_optimum(page, capsys):
    exec(blocks(page, "python")[0], {})
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(67.446, rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]
