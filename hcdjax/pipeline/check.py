"""Draws places to check, and turns their answers into the figures of `metrics["checked"]`."""

from typing import Any

import numpy as np

from hcdjax.hints.checks import Checks, Sample
from hcdjax.ops.sampling import OUTSIDE
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.runs.detection import Detection, preview_step

MOST_UNTOLD = 0.2  # Of the answers.


def sample_of(detection: Detection, seed: int) -> Sample:
    """The one that was drawn with this seed, or else a new one, stratified by the map as it is now."""
    if sample := detection.survey.sample(seed):
        return sample
    maps, step = detection.maps, preview_step(detection.scene)
    return new_sample(detection, seed, maps.scores[::step, ::step], maps.threshold, step)


def new_sample(detection: Detection, seed: int, score: np.ndarray, threshold: float, step: int) -> Sample:
    """From a score at every `step`-th pixel. A kind that is left out is likelier to be changed than its score says."""
    flagged, offered = score > threshold, detection.maps.kinds[::step, ::step] > 0
    score = np.where(offered, np.maximum(score, threshold), score)
    return detection.survey.draw(seed, score, flagged, step)


def checked(detection: Detection, checks: Checks, of_map: bool = True) -> dict[str, Any]:
    """`places` counts the answers that could be told. Without `of_map`, only what no map affects."""
    step, valid = checks.sample.step, checks.sample.strata != OUTSIDE
    flagged = detection.maps.scores[::step, ::step] > detection.maps.threshold if of_map else np.zeros_like(valid)
    figures = {name: each._asdict() for name, each in checks.estimate(flagged).items()}
    figures = {name: each for name, each in figures.items() if of_map or name == "changed_fraction"}
    grid, untold = detection.scene.grid, list(checks.answers.values()).count(None)
    if figures and (areas := pixel_areas(grid)) is not None:
        whole = float(areas[::step] @ valid.sum(axis=1)) * grid.window.pixels / valid.size / 1e6
        figures["changed_area_km2"] = {name: whole * share for name, share in figures["changed_fraction"].items()}
    return {"places": len(checks.answers) - untold, "cannot_tell": untold, **figures}


def biases(detection: Detection, checks: Checks) -> list[str]:
    """Warnings of what the intervals do not allow for."""
    answers, warnings = list(checks.answers.values()), []
    if (untold := answers.count(None)) > max(2, MOST_UNTOLD * len(answers)):
        warnings.append(
            f"{untold} of the {len(answers)} checked places could not be told. The checked figures assume that they "
            "are like the rest. Look at them again, with other bands or images."
        )
    points = {(int(hint.place.y), int(hint.place.x)) for hint in detection.corrections.hints if not hint.place.area}
    if both := len(points & checks.answers.keys()):
        warnings.append(
            f"Hints lie on {both} of the checked places, which flatters the checked precision and recall. "
            "The checked area still holds. Move those hints, or check a sample with another seed."
        )
    return warnings
