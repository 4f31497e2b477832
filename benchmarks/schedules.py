"""Time and memory of each published schedule, from a few real steps of each stage and one inference of a scene.

    python -m benchmarks.schedules [--methods ccdf] [--scene taizhou]

Each method has a process of its own. A pretrained network runs on random weights, which cost the same.
"""

import math
import resource
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import hcdjax
from benchmarks import common
from hcdjax.experiments.timing import time_call
from hcdjax.experiments.workloads import Stepper, Workload
from hcdjax.methods import NAMES
from hcdjax.runtime.allocator import keep_freed_memory

LEAST_STEPS, LEAST_SECONDS = 2, 3.0  # Of each stage.


def measure(name: str, scene: str) -> dict[str, Any]:
    keep_freed_memory()
    before, after, valid = hcdjax.load_dataset(scene).read()
    method, data = hcdjax.setup(f"{name}:paper", before, after, valid=valid)
    method, data, stages = replace(method, pretrained=dict), jax.device_get(data), []
    model = method.init(jax.random.key(0), data).model
    for stage in method.stages:
        stepper, seconds = Stepper(Workload(method, model, data), stage), []
        stepper.step = stepper.step.lower(*stepper.arguments).compile()
        while len(seconds) < LEAST_STEPS or (sum(seconds) < LEAST_SECONDS and len(seconds) < stage.steps):
            seconds.append(time_call(stepper))
        model = stepper.arguments[0].model
        stages.append({"steps": stage.steps, "updates": len(stage.refresh_at), "seconds": float(np.median(seconds))})
    model = replace(model, constants=method.calibrate(model, data))
    infer = partial(method.score, model, data)
    if not np.isfinite(infer()[valid]).all():
        raise SystemExit(f"{name} gives values that are not finite.")
    inference = time_call(infer)
    peak = common.peak_gb(resource.getrusage(resource.RUSAGE_SELF))
    return {"stages": stages, "inference_seconds": inference, "peak_gb": peak}


def main() -> None:
    parser = common.parser(__doc__, "schedules")
    parser.add_argument(
        "--methods", nargs="+", default=[name for name in NAMES if name not in ("cross_prediction", "pretrained")]
    )
    parser.add_argument("--scene", default="taizhou")
    options = parser.parse_args()
    journal, rows = common.Journal(options.output), []
    for name in options.methods:
        found = journal.get(
            f"{name}|{options.scene}", partial(common.apart, "schedules", "measure", name, options.scene)
        )
        stages, inference = found["stages"], found["inference_seconds"]
        whole = inference + sum(each["steps"] * each["seconds"] + each["updates"] * inference for each in stages)
        steps = " + ".join(f"{each['steps']:,} × {each['seconds']:.2g}" for each in stages)
        rows.append([f"`{name}:paper`", steps or "none", inference, found["peak_gb"], math.ceil(whole / 60)])
    common.print_table(["Config", "Steps × seconds, by stage", "Inference, s", "Peak GB", "All of it, minutes"], rows)


if __name__ == "__main__":
    main()
