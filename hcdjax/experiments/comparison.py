"""`compare`: methods × pairs × seeds, from the runs to the tables."""

import hashlib
import logging
import numbers
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from hcdjax.data.collection import Pairs, PairsLike, as_pairs
from hcdjax.errors import DifferentRunError, InputError
from hcdjax.experiments import results
from hcdjax.experiments.common_filter import filter_settings
from hcdjax.experiments.entries import Entry, MethodsLike, entries_of
from hcdjax.experiments.outcomes import Outcome
from hcdjax.experiments.report import write_report
from hcdjax.experiments.sharing import complete, error_of
from hcdjax.experiments.summary import MethodRuns, Row
from hcdjax.experiments.tables import Table, csv_text, latex_document
from hcdjax.experiments.trials import Columns, Conditions, Training, Trial
from hcdjax.forks import refuse_fork
from hcdjax.pipeline.collection import is_trainable
from hcdjax.pipeline.prepare import NEEDS_OTHER_PAIRS
from hcdjax.runs.model import Detector
from hcdjax.runtime.compiling import compilation_cache
from hcdjax.runtime.files import writable, write_json, write_text
from hcdjax.runtime.hardware import hardware
from hcdjax.runtime.progress import quiet

RECORD, FORMAT_VERSION = "comparison.json", 1
RESULTS = ("results.csv", "results.tex", "report.html", "figures")
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Printing it gives the tables.

    Attributes:
        rows: What `results.csv` holds: a dict for each run. A failed one has an `error`, and no figures.
        workdir: Where the files were written, if they were kept.
    """

    rows: list[dict[str, Any]] = field(repr=False)
    workdir: Path | None
    _tables: Sequence[Table] = field(repr=False)

    def __str__(self) -> str:
        return "\n\n".join(table.as_text() for table in self._tables)


def compare(
    methods: MethodsLike,
    pairs: PairsLike,
    seeds: int = 1,
    workdir: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    train: PairsLike | None = None,
    filter: str | ConfigDict | None = None,
    columns: Columns | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Runs each method on each pair with each seed, and writes the tables and the report.

    Args:
        methods: A list, or a dict by label. Each is a config or its name or file, perhaps with settings, as in
            "cae loss.cycle=0"; a trained model or its folder; or a folder of score images named after the pairs.
        pairs: From `open_pairs`, or its folder; or a list or dict of scenes or of the names of datasets.
        seeds: How many, counting up from each config's own.
        workdir: The same call resumes there, and several processes share its work. Without it, no file is kept.
        settings: Config fields to change, in each config that has them.
        sweep: Values to try, by config field. Each combination is a method of its own.
        train: Other pairs. Each method with networks learns one model from them for each seed, which maps `pairs`.
        filter: A config or its name, whose filter and threshold then serve all methods; or "none".
        columns: `columns(result, scene)` gives more figures of a run, by name.
        overwrite: Redo the runs in `workdir` whose settings, code or pixels were others.
    """
    options = Options(seeds, settings or {}, sweep or {}, train, filter, columns, overwrite)
    return compared(methods, pairs, None if workdir is None else writable(workdir), options)


@dataclass(frozen=True)
class Options:
    """As for `compare`. With `is_flat`, which needs one method and one seed, a run's folder is just its pair's name."""

    seeds: int
    settings: Mapping[str, Any]
    sweep: Mapping[str, Sequence[Any]]
    train: PairsLike | None
    filter: str | ConfigDict | None
    columns: Columns | None
    overwrite: bool
    is_flat: bool = False


def compared(methods: MethodsLike, given: PairsLike, workdir: Path | None, options: Options) -> Comparison:
    refuse_fork()
    if not isinstance(options.seeds, numbers.Integral) or options.seeds < 1:
        raise InputError(f"seeds is how many to run, a whole number from 1, not {options.seeds!r}.")
    source = {name: value for name, value in options.settings.items() if name in ("data_dir", "download")}
    pairs, others = as_pairs(given, **source), None if options.train is None else as_pairs(options.train, **source)
    entries = entries_of(methods, pairs.names, options.settings, options.sweep)
    common = None if options.filter is None else filter_settings(options.filter, options.settings)
    conditions = Conditions(pairs, common, options.columns, options.overwrite)
    with nullcontext(workdir) if workdir else tempfile.TemporaryDirectory(prefix="hcdjax-") as place:
        folder = Path(place)
        trials = [trial for entry in entries for trial in _trials(conditions, entry, others, folder, options)]
        trainings = list(dict.fromkeys(trial.training for trial in trials if trial.training))
        if others and not trainings:
            raise InputError("None of these methods has networks to train on a collection. Leave out --train.")
        _take(folder, options.overwrite)
        logger.info("Runs: %d.%s", len(trials), f" Models to train first: {len(trainings)}." * bool(trainings))
        with compilation_cache(), quiet():
            complete(trainings, "models", options.overwrite)
            complete(sorted(trials, key=lambda trial: trial.seed), "runs", options.overwrite)
            runs = _gathered(entries, trials)
            rows = [row for entry, method in zip(entries, runs, strict=True) for row in _rows(entry, method)]
            tables = results.summary_tables(runs, _in_words(options.filter))
            if workdir:
                with filelock.FileLock(folder / ".lock"):
                    write_text(folder / "results.csv", csv_text(rows, results.FIRST_COLUMNS))
                    write_text(folder / "results.tex", latex_document(tables))
                    write_report(folder, runs, pairs, tables)
    return Comparison(rows, workdir, [results.pair_table(runs)] if options.is_flat else tables[:2])


def _trials(
    conditions: Conditions, entry: Entry, others: Pairs | None, folder: Path, options: Options
) -> Iterator[Trial]:
    is_config = isinstance(entry.plan, ConfigDict)
    is_trained = is_config and bool(others) and is_trainable(entry.config)
    if is_config and entry.config.use_labels and not is_trained:
        raise InputError(f"{entry.label}: {NEEDS_OTHER_PAIRS}")
    for seed in entry.seeds(options.seeds):
        own = Path() if options.is_flat else Path(_folder_name(entry.label), f"seed{seed}")
        training = Training(entry, seed, others, folder / "model" / own) if others and is_trained else None
        for pair in conditions.pairs.names:
            place = Path(folder, "" if options.is_flat else "runs", own, *map(_folder_name, pair.split("/")))
            yield Trial(conditions, entry, pair, seed, place, training)


def _folder_name(text: str) -> str:
    """A hash keeps apart what differs only in characters that a folder cannot have, and from the comparison's files."""
    name = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', "_", text)[:80]
    is_plain = name == text and name and name not in (*RESULTS, RECORD, "model")
    return name if is_plain else f"{name}-{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:6]}"


def _take(folder: Path, overwrite: bool) -> None:
    others = [] if (folder / RECORD).exists() else [name for name in RESULTS if (folder / name).exists()]
    if (folder / "run.json").exists():
        raise DifferentRunError(f"{folder} holds a single run. Choose another --workdir.")
    if others and not overwrite and not (folder / RECORD).exists():  # Another worker may have begun meanwhile.
        raise DifferentRunError(
            f"{folder} holds {others[0]}. Choose another --workdir, or pass --overwrite to replace it."
        )
    folder.mkdir(parents=True, exist_ok=True)
    write_json(folder / RECORD, {"format_version": FORMAT_VERSION, "hardware": hardware()})


def _gathered(entries: Sequence[Entry], trials: Sequence[Trial]) -> list[MethodRuns]:
    def row(trial: Trial) -> Row:
        error = error_of(trial.folder)
        outcome = None if error else Outcome.read(trial.folder)
        if not outcome:
            return Row(trial.pair, trial.seed, {}, [], error or "Its files were removed meanwhile.", trial.folder)
        return Row(trial.pair, trial.seed, outcome.figures, outcome.warnings, "", trial.folder)

    def method(entry: Entry) -> MethodRuns:
        own = [trial for trial in trials if trial.entry is entry]
        is_complete = all(needed.get(x.pair, set()) <= rows[x].figures.keys() for x in own)
        is_trained = bool(own[0].training) or isinstance(entry.plan, Detector)
        return MethodRuns(entry.label, [rows[x] for x in own], is_complete, entry.config.use_labels, is_trained)

    rows = {trial: row(trial) for trial in trials}
    needed: dict[str, set[str]] = {}  # A pair that no method could read or score counts against none.
    for each in rows.values():
        needed.setdefault(each.pair, set()).update(each.figures.keys() & {"kappa", "changed_fraction"})
    return [method(entry) for entry in entries]


def _rows(entry: Entry, method: MethodRuns) -> Iterator[dict[str, Any]]:
    for row in method.rows:
        names = {"method": entry.label, "pair": row.pair, "seed": row.seed, **entry.swept}
        notes = {"supervised": method.is_supervised, "warnings": " ".join(row.warnings), "error": row.error}
        yield (
            names
            | {name: value for name, value in row.figures.items() if name not in ("method", "pair", "seed")}
            | notes
        )


def _in_words(choice: str | ConfigDict | None) -> str:
    if choice is None:
        return "Each method has its own filter and threshold."
    if choice == "none":
        return "No method's score is filtered, and all have Otsu's threshold."
    return f"All methods have the same filter and threshold{f', those of {choice}' if isinstance(choice, str) else ''}."
