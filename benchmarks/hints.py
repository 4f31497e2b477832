"""What hints are worth, with clicks that are simulated from the truth, and how soon the page follows a click.

    python -m benchmarks.hints accuracy --folders FOLDER ... --plot hints.png
    python -m benchmarks.hints latency --megapixels 1 120.56

A stopped run resumes. Delete the output after a change to the code.
"""

import os
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import hcdjax
from benchmarks import common
from benchmarks.large_scenes import write_pair
from benchmarks.scenes import Case, cases
from hcdjax import metrics
from hcdjax.config import DEFAULT_METHOD
from hcdjax.corrections.applying import Corrected
from hcdjax.corrections.hints import read_hints
from hcdjax.corrections.propagation import HintedScore

CLICKS = (0, 1, 2, 5, 10, 20)
USERS = {
    "deepest": "Deepest inside the largest error",
    "random": "At a random wrong pixel",
    "mistaken": "Deepest, one in ten mistaken",
    "suggested": "Where the page suggests",
}
Curves = dict[str, list[float]]  # Kappa after each number of clicks, by user.


def deepest(changed: np.ndarray, truth: np.ndarray) -> tuple[int, int]:
    """The pixel furthest from the edge of its error. That error is the largest, by the disc that fits in it."""
    errors = changed & (truth == 0), ~changed & (truth == 1)
    depth = sum(ndimage.distance_transform_edt(np.pad(error, 1))[1:-1, 1:-1] for error in errors if error.any())
    return divmod(int(np.argmax(depth)), truth.shape[1])


def simulate(current: Corrected, users: list[str], clicks: int, seed: int) -> Curves:
    """A mistaken click says the opposite of the truth, at a random pixel that was right. It is never taken back."""
    compared, scene, window = current.hint_features, current.detection.scene, current.detection.scene.grid.window
    features, unaided = compared.read(window), current.maps.change_map(window)
    truth = np.where(unaided <= 1, scene.truth.read()[..., 0], np.nan)
    known = ~np.isnan(truth)
    answerable = np.where(known[..., None], features, np.nan)

    def kappa(changed: np.ndarray) -> float:
        return metrics.agreement(metrics.confusion(changed[known], truth[known] == 1))["kappa"]

    def curve(user: str) -> list[float]:
        rng, answers, hinted, changed = np.random.default_rng(seed), {}, HintedScore(compared, ()), unaided == 1
        kappas, slip = [kappa(changed)], rng.integers(10)
        for click in range(clicks):
            wrong, mistaken = known & (changed != truth), user == "mistaken" and click % 10 == slip
            if wrong.any():
                if user == "suggested":
                    place = tuple(hinted.suggestions(answerable, window, 1, 1)[0])
                elif user == "random" or mistaken:
                    place = tuple(rng.choice(np.argwhere(known & ~wrong if mistaken else wrong)).tolist())
                else:
                    place = deepest(changed, truth)
                answers[place] = bool(truth[place]) != mistaken
                hinted = HintedScore(compared, read_hints([(*at, word) for at, word in answers.items()], scene.grid))
                changed = hinted.score(features, window) > compared.threshold
            kappas.append(kappa(changed))
        return kappas

    return {user: curve(user) for user in users}


def accuracy(journal: common.Journal, options: Any) -> None:
    def measure(case: Case, seed: int) -> Curves:
        workdir = options.runs and options.runs / options.method / case.group / case.name
        result = hcdjax.run(case.open(), hcdjax.load_config(options.method), workdir, hints=[])
        return simulate(result._current, options.users, options.clicks, seed)

    tiny = [Case("simulated", "simulated", False, partial(hcdjax.load_dataset, "simulated"))]
    curves = {
        case: journal.get(f"{options.method}|{case.group}/{case.name}", partial(measure, case, seed))
        for seed, case in enumerate(tiny if options.tiny else cases(options.folders))
        if options.aside or not case.aside
    }
    groups = {group: [case for case in curves if case.group == group] for group in (case.group for case in curves)}
    groups |= {"tuned on": [case for case in curves if not case.aside], "set aside": [c for c in curves if c.aside]}
    means = {
        f"{group} ({len(members)})": {
            user: np.mean([curves[c][user] for c in members], axis=0) for user in options.users
        }
        for group, members in groups.items()
        if members
    }
    counts = [count for count in CLICKS if count <= options.clicks]
    for user in options.users:
        print(f"\n{USERS[user]}:\n")
        rows = [[group, *(f"{each[user][count]:.3f}" for count in counts)] for group, each in means.items()]
        common.print_table(["Scenes", "Unaided", *map(str, counts[1:])], rows)
        losses = {case.name: each[user][0] - min(each[user][5:], default=1) for case, each in curves.items()}
        worse = ", ".join(f"{name} {loss:.3f}" for name, loss in losses.items() if loss > 0.02)
        print(f"\nOver 0.02 worse than unaided, at any count from five on: {worse or 'none'}.")
    if options.plot:
        plot(means, counts).savefig(options.plot, dpi=110)


def plot(means: dict[str, Any], counts: list[int]) -> Figure:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplots(2, -(-len(means) // 2), sharey=True, squeeze=False).ravel()
    for axes, (group, curves) in zip(panels, means.items(), strict=False):
        for (user, kappas), marker in zip(curves.items(), "os^D", strict=False):
            axes.plot(list(map(str, counts)), kappas[counts], marker=marker, markersize=4, label=USERS[user])
        axes.set_title(group)
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Clicks, simulated from the truth")
    figure.supylabel("Mean kappa")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


# Seconds from the next click until a frame has shown all in view as a draft or better, and then sharp.
TIME_A_CLICK = """() => {
    const map = document.getElementById("map");
    const until = (start, stages) => new Promise((resolve) => new MutationObserver((_, observer) => {
        if (!stages.includes(map.dataset.stage)) return;
        observer.disconnect();
        requestAnimationFrame(() => setTimeout(() => resolve((performance.now() - start) / 1000)));
    }).observe(map, { attributeFilter: ["data-stage"] }));
    window.followed = new Promise((resolve) => map.addEventListener("pointerup", resolve, { once: true })).then(
        ({ timeStamp }) => Promise.all([until(timeStamp, ["draft", "sharp"]), until(timeStamp, ["sharp"])]));
}"""


def time_page(address: str, clicks: int) -> dict[str, float]:
    """In a window of 1440 × 900. Clicks alternate in their answer, and the zoom doubles four times among them."""
    from playwright.sync_api import sync_playwright

    rng, seconds, idle = np.random.default_rng(0), [], "#map[aria-busy=false]"
    with sync_playwright() as driver:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = driver.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(600_000)
        opened = time.perf_counter()
        page.goto(address)
        page.wait_for_selector("#suggestions button")  # They need all that a hint needs.
        waited = time.perf_counter() - opened
        for click in range(clicks):
            if click and click % -(-clicks // 5) == 0:
                page.click("#zoom-in")
            page.wait_for_timeout(500)
            page.wait_for_selector(idle)
            page.check("#say-unchanged" if click % 2 else "#say-changed")
            page.evaluate(TIME_A_CLICK)
            page.mouse.click(*rng.uniform(250, 800, 2))
            seconds.append(page.evaluate("window.followed"))
        start = time.perf_counter()
        page.click("#save")
        page.wait_for_selector("text=files up to date")
        saving = time.perf_counter() - start
    follows, sharp = np.transpose(seconds).tolist()
    return {
        "ready": waited,
        "median": statistics.median(follows),
        "slowest": max(follows),
        "sharp": max(sharp),
        "save": saving,
    }


def latency(journal: common.Journal, options: Any) -> None:
    def measure(side: int) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            write_pair(Path(folder), side)
            command, run = [sys.executable, "-m", "hcdjax.main"], f"{folder}/run"
            pair = [f"--{date}={folder}/{date}.tif" for date in ("before", "after")]
            subprocess.run([*command, *pair, f"--config={options.method}", f"--workdir={run}"], check=True)
            start, quiet = time.perf_counter(), {**os.environ, "BROWSER": "true"}
            with subprocess.Popen([*command, f"--review={run}"], stdout=subprocess.PIPE, text=True, env=quiet) as page:
                try:
                    address = re.search(r"http\S+", page.stdout.readline())[0]
                    return {"open": time.perf_counter() - start, **time_page(address, options.clicks)}
                finally:
                    page.send_signal(signal.SIGTERM)

    sides = [round(np.sqrt(1e6 * megapixels)) for megapixels in options.megapixels]
    times = {side: journal.get(f"latency|{side}|{options.clicks}", partial(measure, side)) for side in sides}
    rows = [[f"{side:,}²", *each.values()] for side, each in times.items()]
    common.print_table(
        [
            "Pixels",
            "Seconds to open",
            "Then until hints act",
            "Median click",
            "Slowest click",
            "Slowest until sharp",
            "Save",
        ],
        rows,
    )


def main() -> None:
    parts: dict[str, Callable[[common.Journal, Any], None]] = {"accuracy": accuracy, "latency": latency}
    parser = common.parser(__doc__, "hints")
    parser.add_argument("part", choices=parts)
    parser.add_argument("--method", default=DEFAULT_METHOD)
    parser.add_argument("--clicks", type=int, default=max(CLICKS))
    parser.add_argument("--users", nargs="+", choices=USERS, default=list(USERS))
    parser.add_argument("--folders", type=Path, nargs="*", default=[], help="more labelled pairs, by group")
    parser.add_argument("--aside", action="store_true", help="also score the scenes that are set aside")
    parser.add_argument("--runs", type=Path, help="keep the unaided runs here, and use them again")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--megapixels", type=float, nargs="+", default=[1, 120.56])
    parser.add_argument("--tiny", action="store_true")
    options = parser.parse_args()
    parts[options.part](common.Journal(options.output), options)


if __name__ == "__main__":
    main()
