"""A comparison's `report.html`, and its figures as PDF."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from hcdjax import __version__
from hcdjax.data.collection import Pairs
from hcdjax.errors import InputError
from hcdjax.experiments import results
from hcdjax.experiments.outcomes import small, stored_array
from hcdjax.experiments.summary import Curve, MethodRuns
from hcdjax.experiments.tables import Bold, Table
from hcdjax.outputs.report import embedded, pictures, viewer, webp
from hcdjax.runs.detection import preview_of
from hcdjax.runtime.files import atomic_write, write_text

MOST_MAPS = 16  # Rows of them. Every run has a report of its own.
POINTS = 400  # Of a curve.
STYLE: Any = {
    "text.parse_math": False,
    "pdf.fonttype": 42,
}  # Labels are the user's text, and publishers refuse Type 3 fonts.
Strip = list[tuple[str, Image.Image | None, Path | None]]  # A pair's pictures: a title, the picture, any run's report.


def write_report(folder: Path, methods: Sequence[MethodRuns], pairs: Pairs, tables: Sequence[Table]) -> None:
    strips, is_scored = _strips(methods, pairs), bool(results.scored_pairs(methods))
    (folder / "figures").mkdir(exist_ok=True)
    for name in ("roc", "precision_recall", "kappa", "maps"):
        (folder / "figures" / f"{name}.pdf").unlink(missing_ok=True)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        charts = _charts(methods) if is_scored else {}
        for name, figure in (charts | ({"maps": _maps(strips)} if strips else {})).items():
            with atomic_write(folder / "figures" / f"{name}.pdf") as file:
                figure.savefig(file, format="pdf", dpi=200, metadata={"CreationDate": None})
        drawn = {name: embedded(_svg(figure), "svg+xml") for name, figure in charts.items()}
    page = viewer.templates.get_template("experiments/report.html").render(
        methods=methods,
        pair_count=len(pairs),
        tables=tables[:2],
        tests=results.significance_table(methods),
        by_pair=results.pair_table(methods),
        charts=drawn,
        strips={
            pair: [
                (title, x and embedded(webp(x, i > 1), "webp"), at and at.relative_to(folder).as_posix())
                for i, (title, x, at) in enumerate(strip)
            ]
            for pair, strip in strips.items()
        },
        legend=pictures.CONFUSION if is_scored else {},
        is_bold=lambda cell: isinstance(cell, Bold),
        version=__version__,
    )
    write_text(folder / "report.html", page)


def _charts(methods: Sequence[MethodRuns]) -> dict[str, Figure]:
    """The curves pool all pairs and seeds."""
    roc, recall = _axes("False positive rate", "True positive rate"), _axes("Recall", "Precision")
    for number, method in enumerate(methods):
        if curve := Curve.pooled(method.rows, "score"):
            style = f"C{number % 10}" + ("-", "--", ":")[number // 10 % 3]
            for axes, (x, y) in ((roc, curve.roc), (recall, curve.recall_and_precision)):
                length = np.cumsum(np.abs(np.diff(x, prepend=x[0])) + np.abs(np.diff(y, prepend=y[0])))
                kept = np.unique(np.searchsorted(length, np.linspace(0, length[-1], POINTS)))
                axes.plot(
                    x[kept], y[kept], style, label=f" {results.title(method)}"
                )  # A first underscore would hide it.
    charts = {"roc": roc, "precision_recall": recall} if roc.lines else {}
    for axes in charts.values():
        axes.set(xlim=(0, 1), ylim=(0, 1.01))
        axes.figure.legend(loc="outside lower center", ncols=1 + (len(methods) > 2), frameon=False, fontsize="small")
    charts["kappa"] = spread = _axes("Kappa of each run", "")
    for number, method in enumerate(methods):
        kappas = [kappa for row in method.rows if (kappa := row.figure("kappa")) is not None]
        spread.boxplot([kappas], positions=[number], orientation="horizontal", whis=(0, 100), widths=0.6)
        spread.scatter(kappas, [number] * len(kappas), s=9, alpha=0.5, color=f"C{number % 10}", linewidths=0)
    spread.set_yticks(range(len(methods)), [results.title(method) for method in methods])
    spread.invert_yaxis()
    for axes in charts.values():
        axes.figure.set_size_inches(4.8, 3.8 + 0.1 * len(methods))  # type: ignore[union-attr]
    return {name: axes.figure for name, axes in charts.items()}  # type: ignore[misc]


def _axes(x: str, y: str) -> Axes:
    axes = Figure(layout="constrained").add_subplot(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()


def _strips(methods: Sequence[MethodRuns], pairs: Pairs) -> dict[str, Strip]:
    """Of the first seed, for pairs that are evenly spaced, so that none is chosen for how it came out."""
    firsts = [{row.pair: row for row in next(iter(method.by_seed.values())) if not row.error} for method in methods]
    names = [name for name in pairs.names if any(name in rows for rows in firsts)]
    strips: dict[str, Strip] = {}
    for name in (names[i * len(names) // min(MOST_MAPS, len(names))] for i in range(min(MOST_MAPS, len(names)))):
        with suppress(InputError):  # Its files may have gone since.
            drawn = pictures.of_scene(preview_of(pairs[name]))
            strips[name] = [(title, small(pictures.upright(picture)), None) for title, picture in drawn.items()]
            for method, row in ((method, rows.get(name)) for method, rows in zip(methods, firsts, strict=True)):
                kappa = (
                    f"\nkappa {row.figures['kappa']:z.2f}" if row and "kappa" in row.figures else "\nfailed" * (not row)
                )
                picture = Image.fromarray(stored_array(row.folder, "picture")) if row else None
                report = row.folder / "report.html" if row and (row.folder / "report.html").exists() else None
                strips[name].append((results.title(method) + kappa, picture, report))
    return strips


def _maps(strips: dict[str, Strip]) -> Figure:
    columns = max(map(len, strips.values()))
    figure = Figure(figsize=(1.5 * columns + 0.3, 1.8 * len(strips)))
    grid = figure.subplots(
        len(strips), columns, squeeze=False, subplot_kw={"xticks": [], "yticks": [], "frame_on": False}
    )
    edge = 0.3 / figure.get_figheight()
    figure.subplots_adjust(0.3 / figure.get_figwidth(), 0.1 * edge, 0.995, 1 - 1.2 * edge, wspace=0.04, hspace=0.25)
    for row, (pair, strip) in zip(grid, strips.items(), strict=True):
        row[0].set_ylabel(pair, fontsize=7)
        for axes, (title, picture, _) in zip(row, strip, strict=False):
            axes.set_title(title, fontsize=7, pad=2)
            if picture:
                axes.imshow(picture, interpolation="none")
    return figure
