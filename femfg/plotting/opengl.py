"""Finding out whether VTK can render here, without the risk of its crashing this process."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import warnings
from functools import cache
from typing import Any

from femfg.errors import InputError, suggestion

logger = logging.getLogger(__name__)

# Through these a child would take itself for a part of this process's MPI job.
_JOB_VARIABLES = ("PMI_", "PMIX_", "HYDRA_", "OMPI_", "MPI_LOCAL")
_TRIAL = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkCommonCore import vtkUnsignedCharArray
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window, renderer, pixel = vtkRenderWindow(), vtkRenderer(), vtkUnsignedCharArray()
renderer.SetBackground(0, 1, 0)
window.SetOffScreenRendering(True)
window.AddRenderer(renderer)
window.Render()
window.GetPixelData(0, 0, 0, 0, 1, pixel, 0)
if pixel.GetTuple3(0) == (0, 255, 0):
    print("window", window.GetClassName())
"""


@cache
def window_kind() -> str | None:
    """Return the class of window in which VTK renders, or None if it cannot."""
    clean = {key: text for key, text in os.environ.items() if not key.startswith(_JOB_VARIABLES)}
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL],
            env=clean,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    words = trial.stdout.decode(errors="replace").split()
    return words[-1] if trial.returncode == 0 and words[-2:-1] == ["window"] else None


def load_pyvista() -> Any:
    # In a notebook it would complain of lacking widgets for downloads, and femfg makes none.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        import pyvista
    return pyvista


def has_screen() -> bool:
    """Tell whether VTK can open a window that someone could see."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        return False
    kind = window_kind()
    return kind is not None and "EGL" not in kind and "OSOpenGL" not in kind


def use_pyvista() -> bool:
    """Choose the renderer of 2D fields, and say so once if it is the fallback."""
    choices = ["pyvista", "matplotlib"]
    wanted = os.environ.get("FEMFG_RENDERER", "").strip().lower() or "pyvista"
    if wanted not in choices:
        raise InputError(f"FEMFG_RENDERER: {wanted!r} is unknown. {suggestion(wanted, choices)}")
    if wanted == "matplotlib":
        announce_fallback("FEMFG_RENDERER asks for it")
    elif window_kind() is None:
        announce_fallback("PyVista finds no working OpenGL here")
    else:
        return True
    return False


@cache
def announce_fallback(reason: str) -> None:
    logger.warning("Drawing with Matplotlib: %s.", reason)
