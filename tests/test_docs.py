"""The commands and programs in the docs run as written."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import api_page
import numpy as np
import pytest

import fastlqg as fl
from benchmarks.tuning_tables import true_settling

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = r"\]\(([^)#:]*)(?:#([^)]*))?\)"  # a path in the repository, and an anchor


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.MULTILINE | re.DOTALL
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
    true = fl.plants.example()
    assert true_settling(true.A, true.B, true.C, names["controller"]) == pytest.approx(15, rel=0.2)


def test_the_papers_formulas_print_a_cost_near_the_optimum(capsys):
    exec(blocks("docs/method.md", "python")[0], {})
    assert float(capsys.readouterr().out) == pytest.approx(67.446, rel=0.01)


def example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_example_of_the_paper(run, monkeypatch):
    names = example("paper.py", monkeypatch, "figure.png")
    assert names["ours"] / names["least"] == pytest.approx(1, abs=1e-3)
    assert np.ravel(list(names["result"].slopes.values())) == pytest.approx(-0.5, abs=0.03)
    assert Path("figure.png").stat().st_size > 10_000


def test_the_example_of_an_estimator_and_its_call_in_the_readme(run, monkeypatch):
    names = example("own_estimator.py", monkeypatch)
    shares = names["result"].stable_share
    assert shares["mine"][0] < 0.6 < 0.9 < shares["robust"][0]
    exec(blocks("README.md", "python")[0], names := {})
    assert names["result"].methods == ("mine", "robust")
    assert not names["result"].failures and names["result"].stable_share["mine"][-1] == 1


def test_the_estimators_in_the_docs():
    exec("\n".join(blocks("docs/estimators.md", "python")), names := {})
    errors = names["result"].errors
    assert not names["result"].failures
    assert errors["vectorised_gain"] == pytest.approx(errors["plain_gain"], rel=1e-6)
    assert np.all(errors["vectorised_radius"][1] < 1)
    light, heavy = names["swept"].quantiles("ridge_A_error", 0.5).ravel()
    assert heavy > 3 * light
    assert np.all(names["own"].slopes["ho_kalman_markov_error"] < -0.3)
    assert names["searched"].slopes["search_excess_cost"] < -0.3


def test_the_example_of_a_log_and_its_command_in_the_readme(run, monkeypatch):
    names = example("log_to_tracking.py", monkeypatch)
    assert names["controller"].report.ok
    assert names["oven"].chamber == pytest.approx(75, abs=0.2)
    for command in blocks("README.md", "sh")[1].replace("\\\n", "").splitlines():
        run(command.removeprefix("fastlqg "))
    assert fl.load_controller("oven.json").tracked == ("temperature",)
    shown = run(blocks("docs/identify.md", "sh")[0].removeprefix("fastlqg ")).out
    ours, page = (
        re.split(r"(\d+\.\d+) *|\d+%", one) for one in (shown, *blocks("docs/identify.md", "text"))
    )
    assert ours[::2] == page[::2]  # the last digits differ between processors
    assert [float(x or 0) for x in ours[1::2]] == pytest.approx(
        [float(x or 0) for x in page[1::2]], rel=0.03
    )
    exec(blocks("docs/identify.md", "python")[0], {"fl": fl})


def test_the_examples_of_published_experiments(run, monkeypatch):
    scripts = "laplacian_stability.py", "error_by_dimension.py", "regularisation.py"
    stability, dimension, regularised = (
        example(name, monkeypatch, "figure.png", repeats)["result"]
        for name, repeats in zip(scripts, ("300", "10", "300"), strict=True)
    )
    assert all(len((ROOT / "examples" / name).read_text().splitlines()) < 30 for name in scripts)
    assert stability.stable_share["least_squares"][3:5, 0] == pytest.approx([0.8, 0.9], abs=0.07)
    errors = dimension.quantiles("least_squares_A_error", 0.5)[..., 0]
    assert np.all(np.diff(errors[:, 1]) > 0) and np.all(errors[:, 0] > 2 * errors[:, 1])
    shares = {name: one[-1].item() for name, one in regularised.stable_share.items()}
    assert shares["least_squares"] + 0.1 < shares["regularised(1)"]


def test_the_examples_of_what_the_dimension_costs(run, monkeypatch):
    scripts = "hard_to_learn.py", "model_free_gap.py"
    assert all(len((ROOT / "examples" / name).read_text().splitlines()) < 30 for name in scripts)
    needed = example(scripts[0], monkeypatch, "hard.png", "20")["needed"]
    assert 10 * needed[0.5][0] < needed[0.5][-1] < np.inf and needed[1][-1] < needed[0.5][6] / 3
    result = example(scripts[1], monkeypatch, "gap.png", "4")["result"]
    gaps = result.compare("policy_gradient", "least_squares").ratio.ravel()
    assert not result.failures and gaps[-1] > max(5 * gaps[1], 100)
    assert min(Path(name).stat().st_size for name in ("hard.png", "gap.png")) > 10_000


def test_the_examples_of_learning_in_the_loop(run, monkeypatch):
    scripts = "regret.py", "deepo.py"
    assert all(len((ROOT / "examples" / name).read_text().splitlines()) < 30 for name in scripts)
    result = example(scripts[0], monkeypatch, "regret.png", "8")["result"]
    assert all(0.3 < one < 0.7 for one in result.exponents().values())
    assert Path("regret.png").stat().st_size > 10_000
    costs = example(scripts[1], monkeypatch)["result"].excess_cost
    first, last = np.median(costs["DeePO"][[0, -1]], axis=1)
    assert last < first / 20 and last < 1.5 * np.median(costs["certainty equivalence"][-1])
    exec(blocks("docs/online.md", "python")[0], names := {})
    assert not names["result"].diverged["ce"].any()


def test_the_example_of_a_fleet(monkeypatch):
    names = example("fleet.py", monkeypatch)
    assert names["common"].report.ok and len(names["common"].report.units) == 4
    assert names["newcomer"].report.ok
    assert names["newcomer"].fitted.steady_gain == pytest.approx(1, abs=0.05)


def test_the_example_of_a_soft_sensor_and_its_page(run, monkeypatch):
    names = example("soft_sensor.py", monkeypatch, "figure.png")
    assert names["sensor"].report.ok and names["error"] < 0.9 * names["sensor"].report.static_error
    for command in blocks("docs/filter.md", "sh")[0].splitlines():
        run(command.removeprefix("fastlqg "))
    Path("main.c").write_text(*blocks("docs/filter.md", "c"))
    subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "main.c", "-o", "main"], check=True)
    printed = subprocess.run("./main", check=True, capture_output=True).stdout
    exec(blocks("docs/filter.md", "python")[0], page := {})
    assert float(printed) == pytest.approx(page["x"][0], abs=1e-4)


def test_the_api_page_is_current_and_whole():
    assert api_page.PAGE.read_text(encoding="utf-8") == api_page.page(), "run: make api"
    listed = " ".join(
        [*api_page.TOPICS.values(), api_page.ERRORS, "model plants stacked __version__"]
    )
    assert sorted(listed.split()) == sorted(fl.__all__)


def sections(page):
    """Return the text under each heading of a page, by the heading's anchor."""
    _, *parts = re.split(r"^#+ (.*)", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    anchors = (re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in parts[::2])
    return dict(zip(anchors, parts[1::2], strict=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(LINK, page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in sections(target)


def test_the_readme_links_every_page():
    linked = {ROOT / path for path, _ in re.findall(LINK, PAGES[0].read_text(encoding="utf-8"))}
    assert set(PAGES[1:]) <= linked


@pytest.mark.parametrize("heading", ["speed", "trust", "limits"])
def test_each_figure_in_the_readme_stands_in_the_section_that_it_links(heading):
    def numbers(text):
        return set(re.findall(r"\d+(?:\.\d+)?", text))

    # A row's first cell describes the case, and the other cells hold what was measured.
    text = sections(PAGES[0])[heading]
    claims = re.findall(r"^(\| \[.*?) \|(.*)", text, re.MULTILINE)
    claims += [(item, item) for item in re.findall(r"^- .*(?:\n  .*)*", text, re.MULTILINE)]
    assert len(claims) > 3
    for source, figures in claims:
        links = re.findall(LINK, source)
        cited = " ".join(sections(ROOT / path)[anchor] for path, anchor in links)
        assert numbers(figures) <= numbers(cited), source
