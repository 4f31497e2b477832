"""What the tables of a comparison hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hcdjax.experiments.summary import Estimate, MethodRuns, paired_tests
from hcdjax.experiments.tables import Bold, Table

METRICS = {
    "kappa": "Kappa",
    "f1": "F1",
    "oa": "Accuracy",
    "auc": "AUC",
    "average_precision": "AP",
    "unfiltered_auc": "Unfiltered AUC",
}
FIRST_COLUMNS = ("method", "pair", "seed", *METRICS, "changed_fraction", "seconds")
MOST_COLUMNS = 12  # Of pairs, in a table that has to fit a page.
MARKS: dict[str, tuple[Callable[[MethodRuns], bool], str]] = {
    "†": (lambda method: not method.is_complete, "Lacks some runs, so its figures are not comparable."),
    "‡": (lambda method: method.is_trained, "One model maps all pairs, and its time is that of applying it."),
}


def title(method: MethodRuns) -> str:
    """Supervision gets a word and no mark, since a table may be copied without its caption."""
    marks = "".join(mark for mark, (applies, _) in MARKS.items() if applies(method))
    return method.label + " (supervised)" * method.is_supervised + marks


def cell(estimate: Estimate | None, form: str = ".3f") -> str:
    if estimate is None or math.isnan(estimate.mean):
        return "–"
    deviation = "" if math.isnan(estimate.deviation) else f" ± {estimate.deviation:{form}}"
    return f"{estimate.mean:z{form}}".replace("-", "−") + deviation


def summary_tables(methods: Sequence[MethodRuns], protocol: str) -> list[Table]:
    """The means, the pooled figures, and the kappa of each pair if there are few. `protocol` is a sentence."""
    pairs = scored_pairs(methods)
    count = len(pairs) or len({row.pair for method in methods for row in method.rows if not row.error})
    seeds = max(len(method.by_seed) for method in methods)
    over = f"The mean and deviation of {seeds} seeds. " if seeds > 1 else "One seed. "
    notes = over + protocol + _footnotes(methods)
    means = {METRICS[name]: _ranked(methods, [x.mean(name) for x in methods]) for name in METRICS if pairs}
    means["Flagged"] = [cell(x.mean("changed_fraction")._replace(deviation=math.nan), ".1%") for x in methods]
    means["Seconds"] = [cell(x.median("seconds"), ".1f") for x in methods]
    what = f"Mean over {count} pairs" if count != 1 else "One pair"
    what += " with a truth." if pairs else ", without a truth."
    if len(mixed := _kappas(methods)) < len(pairs):
        what += f" Kappa, F1 and the areas are over the {len(mixed)} that have both classes."
    tables = [_table(f"{what} {notes}", methods, means)]
    if len(pairs) > 1:
        pooled = {METRICS[name]: _ranked(methods, [x.pooled(name) for x in methods]) for name in METRICS}
        tables.append(_table(f"Pooled over the labelled pixels of {count} pairs. {notes}", methods, pooled))
    if 1 < len(mixed) <= MOST_COLUMNS:
        tables.append(_table(f"Kappa of each pair. {notes}", methods, mixed))
    return tables


def pair_table(methods: Sequence[MethodRuns]) -> Table:
    """A row for each pair: for a single run of each, all that there is to say, or else each method's kappa."""
    if len(methods) > 1 or len(methods[0].by_seed) > 1:
        rows = [[pair, *cells] for pair, cells in _kappas(methods).items()]
        return Table(f"Kappa of each pair.{_footnotes(methods)}", ["Pair", *map(title, methods)], rows)
    (method,) = methods
    forms = {"changed_fraction": ".1%", **dict.fromkeys(("kappa", "f1", "auc") if scored_pairs(methods) else (), ".3f")}
    forms["seconds"] = ".1f"

    def line(name: str, figures: Mapping[str, Any], remark: str = "") -> list[str]:
        return [name, *(cell(Estimate(figures.get(x, math.nan), math.nan), form) for x, form in forms.items()), remark]

    rows = [line(row.pair, row.figures, "failed" if row.error else str(len(row.warnings) or "")) for row in method.rows]
    rows.append(line("Mean over pairs", {name: method.mean(name).mean for name in forms}))
    rows += [line("Pooled", {name: method.pooled(name).mean for name in forms})] if "kappa" in forms else []
    titles = METRICS | {"changed_fraction": "Changed", "seconds": "Seconds"}
    return Table(
        f"{title(method)}.{_footnotes(methods)}", ["Pair", *(titles[name] for name in forms), "Warnings"], rows
    )


def significance_table(methods: Sequence[MethodRuns]) -> Table:
    tests, unit = paired_tests(methods, "kappa")
    count = max((test.total for test in tests), default=0)
    caption = f"Wilcoxon's signed-rank test of kappa, paired over {unit}, two-sided. Bold is an adjusted p under 0.05."
    if count and 2 ** (1 - count) * len(tests) >= 0.05:
        caption += (
            f" With {count} {unit} no difference can be significant: the least p is {min(2 ** (1 - count), 1):.2g}."
        )
    rows = [
        [
            *(x.first, x.second, f"{x.difference:+.3f}".replace("-", "−"), f"{x.wins} of {x.total}", f"{x.p:.2g}"),
            (Bold if x.adjusted_p < 0.05 else str)(f"{x.adjusted_p:.2g}"),
        ]
        for x in tests
    ]
    return Table(
        caption, ["Method", "Against", "Mean difference", "Better in", "p", "p, adjusted by Holm's method"], rows
    )


def scored_pairs(methods: Sequence[MethodRuns]) -> list[str]:
    return list(dict.fromkeys(row.pair for method in methods for row in method.rows if "kappa" in row.figures))


def _kappas(methods: Sequence[MethodRuns]) -> dict[str, list[str]]:
    found = [method.by_pair("kappa") for method in methods]
    pairs = [pair for pair in scored_pairs(methods) if any(pair in each for each in found)]
    return {pair: _ranked(methods, [each.get(pair) for each in found], True) for pair in pairs}


def _ranked(
    methods: Sequence[MethodRuns], estimates: Sequence[Estimate | None], of_one_pair: bool = False
) -> list[str]:
    """The best is bold, and so is any that rounds to the same."""
    means = [
        round(x.mean, 3) if x and (method.is_complete or of_one_pair) else math.nan
        for method, x in zip(methods, estimates, strict=True)
    ]
    best = max((mean for mean in means if not math.isnan(mean)), default=None) if len(methods) > 1 else None
    return [(Bold if mean == best else str)(cell(x)) for mean, x in zip(means, estimates, strict=True)]


def _table(caption: str, methods: Sequence[MethodRuns], columns: dict[str, list[str]]) -> Table:
    return Table(caption, ["Method", *columns], list(zip(map(title, methods), *columns.values(), strict=True)))


def _footnotes(methods: Sequence[MethodRuns]) -> str:
    return "".join(f" {mark} {note}" for mark, (applies, note) in MARKS.items() if any(map(applies, methods)))
