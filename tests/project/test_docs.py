"""The code in the README and the manual runs, and their links and tables of keys are whole."""

import dataclasses
import json
import re
import tomllib

import matplotlib
import pytest
from problems import MESHES, ROOT

import femfg as fg
from femfg.cli import main
from femfg.problem.settings import Settings

PAGES = [ROOT / "README.md", ROOT / "demos/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meshes").symlink_to(MESHES)
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_draw(page, folder):
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), namespace := {})
    assert all(v.converged for v in namespace.values() if isinstance(v, fg.Solution))
    for picture in re.findall(r'"(\w+\.(?:png|gif))"', code):
        assert (folder / picture).stat().st_size > 5000


def test_the_commands_of_the_first_solve_work(folder):
    lines = "".join(blocks(ROOT / "docs/first-solve.md", "sh")).splitlines()
    assert [main(line.split()[2:]) for line in lines] == [0] * 4
    assert (folder / "first/overview.png").exists() and (folder / "first/control.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere_and_toml_parses(page):
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))
    for target, anchor in re.findall(r"\]\(([A-Za-z0-9./_-]*)(?:#([\w-]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_setting_and_public_name_is_in_the_manual():
    keys, names = ((ROOT / "docs" / page).read_text() for page in ("case-files.md", "python.md"))
    assert not [f.name for f in dataclasses.fields(Settings) if f"`{f.name}`" not in keys]
    assert not [name for name in fg.__all__ if not re.search(rf"\b{name}\b", names)]


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_the_tutorial_runs(folder, monkeypatch):
    monkeypatch.setenv("FEMFG_RENDERER", "matplotlib")
    matplotlib.use("agg")
    cells, namespace = json.loads((ROOT / "docs/tutorial.ipynb").read_text())["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), cell["id"], "exec"), namespace)
    namespace["plt"].close("all")
    assert namespace["steered"].cost.total < namespace["free"].cost.total / 2
    assert namespace["gap"] < 0.01 and not namespace["steered"].warnings
