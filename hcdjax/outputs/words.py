"""A run's figures in words, for the command's output and the report."""

from typing import Any

import numpy as np


def numeral(value: float) -> str:
    """Three significant digits, or from 1,000 on a whole number. Never an exponent."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else np.format_float_positional(value + 0.0, 3, False, False, "-")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def size(figures: dict[str, Any]) -> str:
    """From `area_km2` if that is there, or else from `pixels`."""
    return (
        f"{numeral(area)} km²" if (area := figures.get("area_km2")) is not None else count(figures["pixels"], "pixel")
    )


def summary(metrics: dict[str, Any]) -> str:
    """Figures that had help say so, beside those that had none."""

    def figures(values: dict[str, Any]) -> str:
        scores = "".join(f", {name} {values[name]:z.3f}" for name in ("kappa", "oa", "auc") if name in values)
        return f"{values['changed_fraction']:.1%}{scores}"

    changed = "Changed, by a supervised model" if "supervised" in metrics else "Changed"
    if "unaided" not in metrics:
        return f"{changed}: {figures(metrics)}."
    return f"{changed}, with {metrics['aid']}: {figures(metrics)}. Unaided: {figures(metrics['unaided'])}."


def checked(figures: dict[str, Any]) -> str:
    """From `metrics["checked"]`."""

    def interval(name: str, text: Any = "{:.2f}".format) -> str:
        values = list(figures[name].values())
        return "undefined" if None in values else "{} ({} to {})".format(*map(text, values))

    untold = f" ({figures['cannot_tell']} more could not be told)" * bool(figures["cannot_tell"])
    area = f", or {interval('changed_area_km2', numeral)} km²," if "changed_area_km2" in figures else ""
    return (
        f"Checked at {count(figures['places'], 'place')}{untold}, with 95% intervals: "
        f"{interval('changed_fraction', '{:.1%}'.format)}{area} has changed. "
        f"Precision {interval('precision')}, recall {interval('recall')}."
    )


def kind(figures: dict[str, Any]) -> str:
    """From an item of `metrics["kinds"]`."""
    return f"Kind {figures['kind']}, {kind_size(figures)}: {figures['words']}."


def kind_size(figures: dict[str, Any]) -> str:
    """How much of a kind the map holds as it is now, or how large one is that is left out."""
    held = figures.get("corrected", figures if figures["in_map"] else {"pixels": 0})
    if figures["in_map"]:
        return f"{size(held)}, in the map"
    return f"{size(figures)}, left out" + (f" but for {size(held)}" if held["pixels"] else "")
