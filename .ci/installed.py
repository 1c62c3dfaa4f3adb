"""Use an installed femfg as a new user would. .ci/wheel runs this in an empty folder."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray
from PIL import Image

import femfg

package = Path(femfg.__file__).parent
assert package.is_relative_to(sys.prefix), package
# Many imports are inside functions, and the commands below reach only some of them.
importlib.import_module("dolfinx")
for file in package.rglob("*.py"):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                importlib.import_module(getattr(node, "module", alias.name))

x, y = np.linspace(0, 2, 9), np.linspace(0, 1, 5)
xarray.DataArray(1 + 0.5 * np.outer(y, np.cos(np.pi * x)), [("y", y), ("x", x)]).to_netcdf("a.nc")
Image.fromarray(np.uint8([[150, 100, 50]] * 2)).save("a.png")
Path("case.toml").write_text("""
domain = { box = [[0, 2], [0, 1]], cells = [6, 4], cell = "triangle" }
cost = { terminal = { kind = "l2" } }
discretization = { steps = 8 }
particles = { count = 200 }

[model]
diffusion = 0.2
horizon = 0.5
initial = { file = "a.nc" }
target = { file = "a.png", mass = 2 }
""")
for line in (
    "femfg solve flow-1d-l2 -o built-in -q",
    "mpirun -n 2 femfg solve case.toml -o run -q",
    "femfg resume run -q",
    "femfg export run",
):
    subprocess.run(line.split(), check=True, stdout=subprocess.DEVNULL, timeout=300)
for name in ("particles.pvd", "fields.pvd", "overview.png", "case.toml", "fields.nc"):
    assert Path("run", name).is_file(), f"the run has no {name}"
for film in ("a.gif", "a.mp4"):
    assert femfg.load("built-in").film(film, frames=2, dpi=40).is_file()
assert femfg.load("run").to_pyvista(0.5).n_points
print("The wheel works in a clean environment.")
