"""Flags in, exit status out. Heavy modules are imported late, so that help and input errors come quickly."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import closing, nullcontext
from typing import Any

from hcdjax import __version__, flags
from hcdjax.errors import InputError, TrainingError, printable
from hcdjax.runtime.allocator import keep_freed_memory
from hcdjax.runtime.files import writable

logger = logging.getLogger("hcdjax")


class _Escaping(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record), keep="\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """0 when done, 2 for a fault in the input, 1 for a failed run, 128 + the signal for a stopped one."""
    arguments = sys.argv[1:] if arguments is None else arguments
    handler = logging.StreamHandler()
    handler.setFormatter(_Escaping())
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _stop)
    try:
        options, settings = flags.parse(arguments)
        if options.help or options.version or not arguments:
            print(f"hcdjax {__version__}" if options.version else flags.HELP)
        else:
            (_review if options.review else _run)(options, settings)
    except (InputError, TrainingError) as error:
        logger.error("Error: %s", error)
        return 2 if isinstance(error, InputError) else 1
    except (OSError, MemoryError) as error:
        logger.error("Error: %s\nMend that, and the same command goes on from the last checkpoint.", error)
        return 1
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):  # XLA has one class for all its errors.
            raise
        logger.error("Error: %s\nLower --config.train.batch if that was in training, or else --config.tile.", error)
        return 1
    except KeyboardInterrupt as stop:
        logger.error("Stopped. The same command goes on from the last checkpoint.")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    return 0


def _run(options: Any, settings: dict[str, str]) -> None:
    from hcdjax.config import DEFAULT_METHOD, load_config, with_overrides

    keep_freed_memory()
    if options.model and (settings or options.look_for):
        extra = "--look_for" if options.look_for else "--config.FIELD"
        raise InputError(f"A trained --model brings its own settings. Leave out {extra}.")
    given = {name: options[name].value for name in ("dataset", "data_dir", "download") if options[name].present}
    own_files = {"dataset": ""} if options.before else {}
    config = load_config(options.config or DEFAULT_METHOD, settings | given | own_files)
    if options.look_for:
        if "look_for" not in config:
            raise InputError("This method cannot use --look_for. Leave it out, or use the default method.")
        config = with_overrides(config, {"look_for": options.look_for})
    if not config.download:
        os.environ.update(PROJ_NETWORK="OFF", HF_HUB_OFFLINE="1")  # Both may fetch files of their own accord.
    if options.workdir:
        writable(options.workdir)
    kinds, min_area = flags.kinds(options.kinds), flags.area(options.min_area)
    if options.every is not None and not options.tensorboard:
        raise InputError("--every is for --tensorboard. Add that, or leave it out.")
    if options.tensorboard and options.model:
        raise InputError("--tensorboard shows training, and a --model is not trained. Leave one out.")
    if options.port is not None:
        raise InputError("--port is for the page of --review=FOLDER. Leave it out.")
    if options.check is not None:
        from hcdjax.corrections.checks import check_request

        check_request(options.check)
    board = _tensorboard(options.every) if options.tensorboard else None
    scene = _scene(options, config)
    if options.distributed or options.coordinator:
        from hcdjax.runtime.hosts import join_hosts

        join_hosts(options.coordinator, options.process_count, options.process_index)
    from hcdjax.corrections.requests import Requests
    from hcdjax.pipeline.callbacks import Callbacks
    from hcdjax.runner import Run
    from hcdjax.runs.model import load_model

    plan = load_model(options.model, config) if options.model else config
    # Even no answers tell a finished run that it need not be fitted again.
    checks = options.checks or (() if options.check else None)
    requests = Requests.read(scene.grid, options.hints, kinds, min_area, checks, options.zones)
    callbacks = Callbacks.of([board], board.every) if board else Callbacks()
    with closing(board) if board else nullcontext():
        run = Run(requests, callbacks, writable(options.workdir or "runs"), options.overwrite, not options.workdir)
        result = run.execute(scene, plan)
    for kind in result.metrics["kinds"]:
        logger.info("%s", _kind(kind))
    if options.check:
        earlier = result._current.checks
        count = len(result.places_to_check(options.check, earlier.sample.seed if earlier else 0))
        logger.info(
            "%s/checks.geojson lists %d places. In its field `changed`, write yes, no, or ? if you cannot tell. "
            "Then give the same command with --checks=FILE.",
            result.workdir,
            count,
        )
    if "changed_fraction" in (checked := result.metrics.get("checked", {})):
        print(_checked(checked))
    print(f"{_summary(result.metrics)} Open {printable(result.workdir)}/report.html")


def _tensorboard(every: int | None) -> Any:
    from hcdjax.pipeline.callbacks import EVERY
    from hcdjax.pipeline.tensorboard import TensorBoard

    return TensorBoard(EVERY if every is None else every)


def _summary(metrics: dict[str, Any]) -> str:
    """Figures that had help say so, beside those that had none."""

    def figures(values: dict[str, Any]) -> str:
        scores = "".join(f", {name} {values[name]:.3f}" for name in ("kappa", "oa", "auc") if name in values)
        return f"{values['changed_fraction']:.1%}{scores}"

    if "unaided" not in metrics:
        return f"Changed: {figures(metrics)}."
    return f"Changed, with {metrics['aid']}: {figures(metrics)}. Unaided: {figures(metrics['unaided'])}."


def _checked(checked: dict[str, Any]) -> str:
    def interval(name: str, form: str) -> str:
        return "{estimate:{form}} ({low:{form}} to {high:{form}})".format(**checked[name], form=form)

    area = f", or {interval('changed_area_km2', ',.4g')} km²," if "changed_area_km2" in checked else ""
    return (
        f"Checked at {checked['places']} places ({checked['cannot_tell']} more could not be told), with 95% intervals: "
        f"{interval('changed_fraction', '.1%')}{area} has changed. "
        f"Precision {interval('precision', '.2f')}, recall {interval('recall', '.2f')}."
    )


def _kind(kind: dict[str, Any]) -> str:
    size = f"{kind['area_km2']:,.4g} km²" if "area_km2" in kind else f"{kind['pixels']:,} pixels"
    return f"Kind {kind['kind']}, {size}, {'in the map' if kind['in_map'] else 'left out'}: {kind['words']}."


def _review(options: Any, settings: dict[str, str]) -> None:
    """The run has its settings. Flags may only say where its inputs and its method's code are now."""
    from hcdjax.config import load_config

    unused: tuple[str, ...] = (
        "model",
        "workdir",
        "overwrite",
        "dataset",
        "look_for",
        "hints",
        "distributed",
        "coordinator",
    )
    unused += ("kinds", "min_area", "check", "checks", "zones", "tensorboard", "every")
    for name in (*(f"config.{field}" for field in settings), *(name for name in unused if options[name].present)):
        raise InputError(f"--review opens a run as it is. Leave out --{name}, or give it to the run's own command.")
    places = {
        name: options[name].value for name in ("before", "after", "data_dir", "download") if options[name].present
    }
    keep_freed_memory()
    from hcdjax.review import review

    review(
        options.review,
        load_config(options.config) if options.config else None,
        places | _reading(options),
        options.port or 0,
    )


def _scene(options: Any, config: Any) -> Any:
    from hcdjax.data.datasets import load_dataset
    from hcdjax.data.reading import open_scene

    if options.before and options.after and not options.dataset:
        return open_scene(options.before, options.after, download=config.download, **_reading(options))
    if options.before or options.after or not config.dataset:
        raise InputError("Give both --before and --after, or else a --dataset. See --help.")
    return load_dataset(config.dataset, config.data_dir, config.download, **_reading(options))


def _reading(options: Any) -> dict[str, Any]:
    """The keywords of `open_scene` that are given."""
    reading = {
        **{name: options[name].value for name in ("truth", "mask", "no_change", "area", "product_mask")},
        **{name: flags.bands(options[name].value, name) for name in ("before_bands", "after_bands")},
        **{name: flags.number(options[name].value, name) for name in ("nodata", "truth_ignore")},
    }
    return {name: value for name, value in reading.items() if options[name].present}


def command() -> int:
    """`main`, for a process of its own. Python's collector would spend a tenth of a short run on the imports."""
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status


def _stop(number: int, _: object) -> None:
    raise KeyboardInterrupt(number)


if __name__ == "__main__":
    sys.exit(command())
