"""Records what a release promises: its interface, and run folders that it wrote.

With the release installed, and nothing of a later version on the path:

    python tests/released/record.py tests/released/COMMIT
"""

import dataclasses
import inspect
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import urllib.request
from importlib.resources import files
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import hcdjax
from hcdjax import flags
from hcdjax.config import fields
from hcdjax.runtime.files import sha256, write_json

XNET = [
    "--config=xnet",
    "--config.network.widths=4",
    "--config.train.steps=200",
    "--config.train.updates=0.25,0.75",
    "--config.prior.scales=(1,10),",
    "--config.crf.spatial_sigma=2",
    "--config.checkpoint_seconds=0",
]
RUNS = {
    "default": [],
    "darker": ["--look_for=darker"],
    "hinted": [],
    "checked": ["--kinds=1", "--min_area=500", "--check=20"],
    "irmad": ["--config=irmad"],
    "xnet": XNET,
}
PAIR = ["--before=before.tif", "--after=after.tif"]
BULKY = ("report.html", "overview.png", "changes.geojson", "losses.csv", ".lock")  # Nothing reads them again.


def parameters(function):
    """Each one's name, kind and default. A default that is no plain value is just "optional"."""

    def default(value):
        plain = isinstance(value, bool | int | float | str | tuple | None)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    listed = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name} {default(each.default)}" for each in listed]


def members(kind):
    names = {*dir(kind), *(field.name for field in dataclasses.fields(kind))} if dataclasses.is_dataclass(kind) else ()
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    public = {name: getattr(hcdjax, name) for name in hcdjax.__all__}
    losses = inspect.getmembers(hcdjax.losses, lambda each: getattr(each, "__module__", "") == "hcdjax.losses")
    unmade = ("InputError", "Result")  # Users are handed these, and make none.
    calls = {
        **{name: each for name, each in public.items() if callable(each) and name not in unmade},
        **{f"losses.{name}": each for name, each in losses if not name.startswith("_")},
        **{f"methods.{name}.build": getattr(hcdjax.methods, name).build for name in hcdjax.methods.NAMES},
        "Method.with_terms": hcdjax.Method.with_terms,
        **{f"Result.{name}": each for name, each in vars(hcdjax.Result).items() if name.startswith("with_")},
    }
    configs = sorted(path.stem for path in Path(str(files("hcdjax.configs"))).glob("[a-z]*.py"))
    configs += [f"{name}:paper" for name in configs if name not in ("demo", "cross_prediction")]
    configs += [f"{name}:authors" for name in ("prior", "xnet", "acenet", "cae")]
    return {
        "names": sorted(public),
        "calls": {name: parameters(each) for name, each in calls.items()},
        "members": {name: members(each) for name, each in public.items() if inspect.isclass(each)},
        "flags": sorted(flags.parse([])[0]),
        "configs": {name: " ".join(dict(fields(hcdjax.load_config(name)))) for name in configs},
    }


def defaults():
    published = [method for method in hcdjax.methods.NAMES if method not in ("cross_prediction", "pretrained")]
    names = ["cross_prediction", *(f"{method}:{schedule}" for method in published for schedule in ("fast", "paper"))]
    return {name: dict(fields(hcdjax.load_config(name))) for name in names}


def write_defaults(folder):
    lines = (f" {json.dumps(name)}: {json.dumps(values)}" for name, values in defaults().items())
    (folder / "defaults.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_scene(folder):
    """The demo's flood, with a gap."""
    grid = {"crs": "EPSG:32633", "transform": Affine(10, 0, 400_000, 0, -10, 5_000_000), "height": 96, "width": 128}
    for name, image in zip(("before", "after"), hcdjax.load_dataset("simulated").read(), strict=False):
        image = np.float32(np.float16(image[64::2, :256:2]))  # Fewer digits pack better.
        image[20:26, 25:33] = np.nan
        profile = {"count": image.shape[2], "dtype": "float32", "compress": "deflate", "predictor": 3}
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", **profile, **grid) as file:
            file.write(np.moveaxis(image, -1, 0))


def correct_on_the_page(command, folder):
    """Two hints and a threshold, saved."""
    options = {"cwd": folder, "stdout": subprocess.PIPE, "text": True, "env": {**os.environ, "BROWSER": "true"}}
    with subprocess.Popen([*command, "--review=hinted"], **options) as page:
        address = re.search(r"http\S+", page.stdout.readline())[0]

        def call(action, content=None):
            data = None if content is None else json.dumps(content).encode()
            request = urllib.request.Request(address + action, data, {"Content-Type": "application/json"})
            return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))

        call("mark", {"row": 10, "column": 46, "changed": True})
        call("mark", {"row": 80, "column": 100, "changed": False})
        call("threshold", {"threshold": 0.4})
        call("save", {})
        while not call("state")["saved"]:
            time.sleep(0.1)
        page.terminate()


def answer_checks(command, folder):
    """As in a GIS: all but the last two places are answered, and the first has a note."""
    path = folder / "checked/checks.geojson"
    content = json.loads(path.read_text())
    for feature, answer in zip(content["features"], ["yes", "no", "no", "?", "no", "yes"] * 3, strict=False):
        feature["properties"]["changed"] = answer
    content["features"][0]["properties"]["note"] = "seen from the road"
    path.write_text(json.dumps(content))
    subprocess.run([*command, *RUNS["checked"], f"--checks={path}", "--workdir=checked"], cwd=folder, check=True)


def write_runs(folder):
    command = [sys.executable, "-m", "hcdjax.main", *PAIR]
    for name, arguments in RUNS.items():
        subprocess.run([*command, *arguments, f"--workdir={name}"], cwd=folder, check=True)
    correct_on_the_page(command[: -len(PAIR)], folder)
    answer_checks(command, folder)
    process = subprocess.Popen([*command, *XNET, "--workdir=stopped"], cwd=folder)
    while not (folder / "stopped/checkpoints/90").exists():
        time.sleep(0.001)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 128 + signal.SIGTERM
    for path in (path for name in BULKY for path in folder.glob(f"*/{name}")):
        path.unlink()
    for path in folder.glob("xnet/checkpoints/[0-9]*"):
        shutil.rmtree(path)
    for path in (*folder.glob("*/run.json"), *folder.rglob("commit_success.txt")):  # These name the folder.
        path.write_text(path.read_text().replace(f"{folder}/", ""))
    for path in folder.rglob("digests.json"):
        write_json(path, {name: sha256(path.parent / name) for name in json.loads(path.read_text())})


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    (target / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    write_defaults(target)
    write_scene(target)
    write_runs(target)
