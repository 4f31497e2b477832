"""Draws places to check, and turns their answers into the figures of `metrics["checked"]`."""

from typing import Any

import numpy as np
import shapely

from hcdjax.corrections.applying import Corrected
from hcdjax.corrections.checks import Checks, Sample
from hcdjax.corrections.stratified_sampling import OUTSIDE
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.runs.detection import preview_step

MOST_UNCLEAR = 0.2  # Of the answers.


def sample_of(current: Corrected, seed: int) -> Sample:
    """The one that was drawn with this seed, or else a new one, stratified by the map as it is now."""
    if sample := current.survey.sample(seed):
        return sample
    maps, step = current.maps, preview_step(current.detection.scene)
    return new_sample(current, seed, maps.scores[::step, ::step], maps.threshold, step)


def new_sample(current: Corrected, seed: int, score: np.ndarray, threshold: float, step: int) -> Sample:
    """From a score at every `step`-th pixel. A kind that is left out is likelier to be changed than its score says."""
    flagged, offered = score > threshold, current.maps.kinds[::step, ::step] > 0
    score = np.where(offered, np.maximum(score, threshold), score)
    return current.survey.draw(seed, score, flagged, step)


def checked(current: Corrected, checks: Checks, of_map: bool = True) -> dict[str, Any]:
    """`places` counts the answers other than "cannot tell". Without `of_map`, only what no map affects."""
    step, valid = checks.sample.step, checks.sample.strata != OUTSIDE
    flagged = current.maps.scores[::step, ::step] > current.maps.threshold if of_map else np.zeros_like(valid)
    figures = {name: each._asdict() for name, each in checks.estimate(flagged).items()}
    figures = {name: each for name, each in figures.items() if of_map or name == "changed_fraction"}
    grid, unclear = current.detection.scene.grid, list(checks.answers.values()).count(None)
    if figures and (areas := pixel_areas(grid)) is not None:
        whole = float(areas[::step] @ valid.sum(axis=1)) * grid.window.pixels / valid.size / 1e6
        figures["changed_area_km2"] = {name: whole * share for name, share in figures["changed_fraction"].items()}
    return {"places": len(checks.answers) - unclear, "cannot_tell": unclear, **figures}


def biases(current: Corrected, checks: Checks) -> list[str]:
    """Warnings of what the intervals do not allow for."""
    answers, warnings = list(checks.answers.values()), []
    if (unclear := answers.count(None)) > max(2, MOST_UNCLEAR * len(answers)):
        warnings.append(
            f"{unclear} of the {len(answers)} checked places could not be told. The checked figures assume that they "
            "are like the rest. Look at them again, with other bands or images."
        )
    centres = shapely.points([(column + 0.5, row + 0.5) for row, column in checks.answers])
    hinted = np.array([hint.place for hint in current.corrections.hints], object)
    if both := len(set(shapely.STRtree(centres).query(hinted, "intersects")[1])):
        warnings.append(
            f"Hints lie on {both} of the checked places, which flatters the checked precision and recall. "
            "The checked area still holds. Move those hints, or check a sample with another seed."
        )
    return warnings
