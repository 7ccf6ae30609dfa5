"""A chase from above, as pixels. A video of an environment needs more frames than Matplotlib could draw."""

import math

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.report.style import COLOURS
from saloc_torch.report.surroundings import SOLID

SIDE = 320  # pixels
LEAST_VIEW = 4.0  # metres across


def chase_frame(target: Array, pursuer: Array, problem: MPCProblem, time: float) -> NDArray[np.uint8]:
    """The RGB image (SIDE, SIDE, 3) of two trails (ticks, 2), which widens to hold both their ends."""
    target = target[~np.isnan(target[:, 0])]
    ends = np.vstack((target[-1:], pursuer[-1:]))
    centre, view = ends.mean(0), max(LEAST_VIEW, 1.5 * np.ptp(ends, axis=0).max())
    cell = 10.0 ** math.floor(math.log10(view / 2))

    def pixels(points: Array) -> list[float]:
        return (SIDE * (0.5 + (points - centre) * (1, -1) / view)).ravel().tolist()

    def disc(at: Array, radius: float, colour: str) -> None:
        x, y = pixels(at)
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), colour)

    image = Image.new("RGB", (SIDE, SIDE), "white")
    pen = ImageDraw.Draw(image)
    for step in range(-round(view / cell), round(view / cell) + 1):
        x, y = pixels(cell * (np.round(centre / cell) + step))
        pen.line((x, 0, x, SIDE), "#e4e4e4")
        pen.line((0, y, SIDE, y), "#e4e4e4")
    for obstacle in problem.obstacles or ():
        disc(np.array(obstacle.at[:2]), SIDE * obstacle.radius / view, SOLID)
    if problem.walls_low and problem.walls_high:
        left, bottom, right, top = pixels(np.array([problem.walls_low[:2], problem.walls_high[:2]]))
        pen.rectangle((left, top, right, bottom), outline=SOLID, width=2)
    for line, (name, trail, colour) in enumerate(
        (("target", target, COLOURS[1]), ("pursuer", pursuer, COLOURS[0]))
    ):
        pen.text((6, 18 + 12 * line), name, colour)
        if len(trail):
            pen.line(pixels(trail), colour, 2)
            disc(trail[-1], 7 - 2 * line, colour)
    pen.text((6, 6), f"{time:.1f} s; a square is {cell:g} m", "black")
    return np.array(image)
