"""The examples, and the code in the README and the docs, all run."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block of Python, and what it prints, if a block of text follows at once.
CODE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script):
    names = runpy.run_path(script)
    if script.stem == "general_equilibrium":  # capital earns its shares of the net-of-tax spending
        assert names["m"].rent() == pytest.approx((0.25 / 1.5 + 0.75) / (0.75 / 1.5 + 0.25))
    else:
        assert names["result"].success


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, capsys):
    text = page.read_text(encoding="utf-8")
    namespace = {}
    for block, shown in CODE.findall(text):
        exec(compile(block, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert getattr(namespace.get("result"), "success", True), block
        if shown:
            assert printed == shown


def test_the_links_of_the_readme():
    """Sphinx checks those of the other pages."""
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text(encoding="utf-8")):
        assert (ROOT / target).exists(), target
