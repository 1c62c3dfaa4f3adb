"""`femfg plot`, and drawing under mpirun, with no OpenGL, and on a screen."""

import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from problems import solve_waves

from femfg.cli import main
from femfg.plotting.opengl import window_kind

PARALLEL = """
import sys, femfg as fg
from femfg.driver.solution import load
solution = load(sys.argv[1])
picture = solution.plot(t=[0, 0.3], path="two.png", arrows=True, dpi=60)
seen = [type(picture).__name__, len(picture.figure.axes), solution.to_pyvista(0).area]
seen.append(solution.film("two.gif", frames=2, dpi=40).name)
for attempt in (lambda: solution.plot(t=9), lambda: picture.save("two.png/a.png"), solution.show):
    try:
        attempt()
    except fg.FemfgError as error:
        seen.append(type(error).__name__)
assert abs(seen.pop(2) - 12) < 1e-9
sys.stdout.write(f"{seen}\\n")
"""

WINDOW = """
import sys, pyvista
from femfg.driver.solution import load
real_show = pyvista.Plotter.show
def slide(plotter):
    real_show(plotter, interactive_update=True)
    before = plotter.screenshot().astype(float)
    slider = getattr(plotter, "widgets", plotter).slider_widgets[0]
    slider.GetRepresentation().SetValue(0.6)
    slider.InvokeEvent("InteractionEvent")
    plotter.render()
    print((abs(plotter.screenshot() - before)[:550] > 30).mean())
    plotter.close()
pyvista.Plotter.show = slide
load(sys.argv[1]).show()
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    solution, folder = solve_waves(), tmp_path_factory.mktemp("plot") / "run"
    solution.save(folder)
    return folder, solution


@pytest.fixture(autouse=True)
def no_screen(monkeypatch):
    monkeypatch.setenv("FEMFG_RENDERER", "matplotlib")
    monkeypatch.delenv("DISPLAY", raising=False)


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("", "density.png"),
        ("stream -t 0,0.25 --streamlines --dpi 40", "stream-t0_0.25.png"),
        ("--field control --film --frames 2 --dpi 40", "control.gif"),
    ],
)
def test_the_command_writes_a_file_and_prints_its_path(run, capsys, words, name):
    assert main(["plot", str(run[0]), *words.split()]) == 0
    assert capsys.readouterr().out == f"{run[0] / name}\n"
    assert np.asarray(Image.open(run[0] / name).convert("RGB")).std() > 20


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pressure", "density, value, control"),
        ("-t 7", "--time: 7 is outside the horizon, 0 to 0.6"),
        ("-t soon", "--time: must be numbers"),
        ("--film -t 0", "--time: a film"),
        ("--film -o a.png", "must end in one of .gif, .mp4"),
        ("--film --frames 1", "--frames:"),
        ("--fps 3", "--fps: belongs to a film"),
        ("--show", "no screen"),
    ],
)
def test_bad_input_exits_with_2(run, capsys, words, message):
    assert main(["plot", str(run[0]), *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_folder_that_is_no_run_is_listed(tmp_path, capsys):
    (tmp_path / "notes.txt").touch()
    assert main(["plot", str(tmp_path)]) == 2
    assert "notes.txt" in capsys.readouterr().err


def test_two_ranks_draw_the_same_picture_and_fail_together(run, mpirun, tmp_path, monkeypatch):
    monkeypatch.delenv("FEMFG_RENDERER")
    result = mpirun(2, "-c", PARALLEL, run[0], cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    expected = ["Picture", 3, "two.gif", "InputError", "StorageError", "InputError"]
    assert result.stdout.splitlines() == [str(expected)] * 2
    run[1].plot(t=[0, 0.3], path=tmp_path / "one.png", arrows=True, dpi=60)
    assert np.array_equal(Image.open(tmp_path / "one.png"), Image.open(tmp_path / "two.png"))


def test_without_opengl_matplotlib_draws_and_one_line_says_so(run, mpirun, tmp_path, monkeypatch):
    monkeypatch.delenv("FEMFG_RENDERER")
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", str(tmp_path / "no-driver.json"))
    code = "from femfg.cli import main; raise SystemExit(main())"
    result = mpirun(1, "-c", code, "plot", run[0], "-t", "0", "-o", tmp_path / "a.png")
    assert result.returncode == 0, result.stderr
    (line,) = result.stderr.splitlines()
    assert "Matplotlib" in line and "OpenGL" in line
    assert np.asarray(Image.open(tmp_path / "a.png")).std() > 20


def test_the_window_s_slider_changes_the_field(run, mpirun, monkeypatch):
    if shutil.which("Xvfb") is None or window_kind() is None:
        pytest.skip("needs Xvfb and OpenGL")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1100x800x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            monkeypatch.setenv("DISPLAY", f":{int(server.stdout.readline())}")
            result = mpirun(1, "-c", WINDOW, run[0])
        finally:
            server.terminate()
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) > 0.1
