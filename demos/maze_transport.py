"""One image is carried onto another through a maze, at the least cost. There is no diffusion.

    ∂q/∂t + ∇·(q∇φ) = 0,   ∂φ/∂t + ½|∇φ|² = 8q where q > 0,   q(0) and q(T) given

Without the little congestion all paths would be the shortest, and squeeze into one line.

Run time: 20 s.   ./run python demos/maze_transport.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run
from PIL import Image, ImageDraw, ImageFont

import femfg as fg

PIXELS = 40
"""For each unit of length."""


def letter(text: str, x: float, y: float) -> fg.GridData:
    """Return an image of the whole maze, with a letter centred on a point."""
    image, font = Image.new("L", (10 * PIXELS, 6 * PIXELS)), ImageFont.load_default(3.2 * PIXELS)
    place = (x * PIXELS, (6 - y) * PIXELS)
    ImageDraw.Draw(image).text(place, text, 255, font, "mm", stroke_width=PIXELS // 10)
    return fg.GridData(np.asarray(image, dtype=float)[::-1].T, mass=1)


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "maze.wkt", size=0.6 if small else 0.3),
        diffusion=0,
        horizon=1,
        flow="none",
        initial=letter("A", 1.7, 4),
        target=letter("B", 8.3, 2),
        running=fg.Congestion(weight=8),
        terminal=fg.Exact(),
    )
    settings = (
        {"degree": 2, "steps": 16, "tolerance": 0.2} if small else {"steps": 50, "tolerance": 3e-3}
    )
    solution = fg.solve(problem, **settings)
    times = [0, 1] if small else [0, 0.15, 0.35, 0.6, 0.85, 1]
    solution.plot("density", times, output / "maze_transport.png", limits=(0, 1), target=False)
    return {
        "cost": solution.cost.total,
        "duality gap": solution.summary["duality_gap"],
        "root mean square speed": (2 * solution.cost.control) ** 0.5,
        "least density": solution.summary["min_density"],
    }


if __name__ == "__main__":
    run(main)
