"""The code in the README, the docs and the examples runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jnis

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    if "```python" in page.read_text()
]
LONG = "risk.md", "reliability.md"  # test_reports.py has quick tests of what they show


@pytest.mark.slow
@pytest.mark.filterwarnings("default:::distributed", "default:::arviz")
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.newest] * (p.name not in LONG)) for p in sorted(PAGES)],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    assert "±" in capsys.readouterr().out


def test_every_example_has_a_picture_and_a_row_in_the_tutorial():
    names = [path.stem for path in ROOT.glob("examples/*.py") if "__main__" in path.read_text()]
    assert sorted(names) == sorted(path.stem for path in ROOT.glob("docs/gallery/*.png"))
    assert all(f"`{name}" in (ROOT / "docs/tutorial.md").read_text() for name in names)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in jnis.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        pytest.param("regression", r"evidence +(-\d+\.\d\d)\d+ +\S+ +\1", marks=pytest.mark.slow),
        pytest.param("asian_option", r"(\d\.\d{3})\d +\1\d\n8 of 8", marks=pytest.mark.slow),
        pytest.param(
            "bayes_factor", r"acid: (0\.\d\d)\d+ ± 0\.000\d+; exactly \1", marks=pytest.mark.slow
        ),
        pytest.param("peaks", r"131,072 +\d\.\de-0[5-9] +\d\.\de-0[12]", marks=pytest.mark.slow),
        pytest.param("few_calls", r"^(0\.00\d\d)\d* ± .* exact \1", marks=pytest.mark.slow),
        ("eight_schools", r"evidence +-31\.311\d+ ± 0\.000"),
        pytest.param(
            "batch",
            r"64 unflagged(.|\n)*at most (0e\+00|\de-(0[3-9]|1\d)) error bars",
            marks=pytest.mark.slow,
        ),
        pytest.param("sizing", r"reliability index 3\.(79|80)", marks=pytest.mark.slow),
        pytest.param("eight_schools_nsis", r"evidence +-31\.31", marks=pytest.mark.slow),
        pytest.param("sensitivity", r"x\[0\] +0\.7[34]", marks=pytest.mark.slow),
        pytest.param("risk_report", r"0\.9999 +\d+\.\d+ ± 0\.0", marks=pytest.mark.slow),
        pytest.param("dyke", r"100,000 years: 5\d\.\d+ ± 0\.0", marks=pytest.mark.slow),
        pytest.param("calibration", r"volatility 0\.3(10|09)", marks=pytest.mark.slow),
    ],
)
def test_example(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.slow
def test_example_with_an_outside_program():
    command = [sys.executable, "-m", "examples.outside_program"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    value, exact = map(float, re.search(r"value +(\S+) +\d(?s:.*)exact +(\S+)", printed).groups())
    assert "with 32 calls on disk" in printed and value == pytest.approx(exact, 0.02)


def test_example_with_a_table(tmp_path, monkeypatch, capsys):
    np.savetxt(tmp_path / "t.csv", np.arange(1, 300) ** 0.5, header="time", comments="")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", "t.csv", "time"])
    runpy.run_module("examples.fit_column", run_name="__main__")
    assert "299 values" in capsys.readouterr().out and (tmp_path / "polygon.png").exists()
