"""Every example runs, prints its result and draws its figure."""

import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parent.parent / "examples"
PAPER = sorted(path for path in (EXAMPLES / "paper").glob("*.py") if path.stem != "common")


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run_script(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        runpy.run_path(str(script), run_name="__main__")
        plt.close("all")
        return capsys.readouterr().out, len(list(tmp_path.glob("*.png")))

    return run_script


@pytest.mark.parametrize(
    ("name", "text", "figures"),
    [
        ("quickstart", "Zig-Zag", 0),
        ("compare_with_nuts", "agrees", 3),
        ("logistic_bound", "True", 0),
        ("ponds", "by the posterior", 1),
        ("tall_data", "passes", 0),
        ("variable_selection", "bmi", 1),
    ],
)
def test_examples(run, name, text, figures):
    printed, drawn = run(EXAMPLES / f"{name}.py")
    assert text in printed
    assert drawn == figures


@pytest.mark.parametrize("script", PAPER, ids=lambda path: path.stem)
def test_the_papers_experiments(run, script):
    printed, drawn = run(script, "--quick")
    assert all("simulation" in line and "theory" in line for line in printed.splitlines() or [""])
    assert drawn == 1
