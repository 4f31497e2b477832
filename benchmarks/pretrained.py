"""One experiment on the pretrained detector: trains it, and scores it on the pairs that are not set aside.

    python -m benchmarks.pretrained NAME --train ombria --folders FOLDER... [--settings train.steps=1500 ...]

It resumes. Examples and the measuring pairs' channels are cached for other experiments in the same --workdir: delete
`examples` there after a change to the simulator, and `channels` too after one to the channels.
"""

import hashlib
import itertools
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image

import hcdjax
from benchmarks import common
from benchmarks.scenes import Case, cases
from hcdjax import metrics
from hcdjax.config import with_overrides
from hcdjax.methods import pretrained
from hcdjax.networks.refiner import GUIDE, VALID
from hcdjax.pipeline.pretraining import pretrain
from hcdjax.pipeline.score import _reader
from hcdjax.pipeline.train import Observer
from hcdjax.runtime.compiling import use_compilation_cache
from hcdjax.runtime.progress import quiet
from hcdjax.training.method import Sizes

SCORES = "Cross-prediction", "Unguided", "Their average", "Guided"
SIDE = 128  # Of a picture in the contact sheet.


def channels_and_truth(case: Case, folder: Path) -> tuple[np.ndarray, np.ndarray] | None:
    path = folder / f"{hashlib.sha256(f'{case.group} {case.name}'.encode()).hexdigest()[:16]}.npz"
    if not path.exists():
        if not (scene := case.open()).truth:
            return None
        with quiet():
            result = hcdjax.run(scene, hcdjax.load_config("cross_prediction"))
        pair = _reader(result._detection, None)(scene.grid.window)
        folder.mkdir(exist_ok=True)
        np.savez(path, channels=pretrained.channels(pair, result.score), truth=scene.truth.read()[..., 0])
    with np.load(path) as file:
        return file["channels"], np.where(file["channels"][..., VALID] > 0, file["truth"], np.nan)


def kappa(score: np.ndarray, truth: np.ndarray) -> float:
    known = ~np.isnan(truth)
    return metrics.agreement(metrics.Confusion(*metrics.confusion(score[known] > 0.5, truth[known] == 1)))["kappa"]


def pictures(channels: np.ndarray, score: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Before, after, the guide, and the score in red on the truth in cyan."""
    greys = [channels[..., [plane] * 3] / 5 + 0.5 for plane in (0, 4)]
    planes = [*greys, channels[..., [GUIDE] * 3], np.nan_to_num(np.dstack([score, truth, truth]))]
    return np.hstack([Image.fromarray((255 * x.clip(0, 1)).astype(np.uint8)).resize((SIDE, SIDE)) for x in planes])


def main() -> None:
    parser = common.comparing_parser(__doc__, "pretrained")
    parser.add_argument("name")
    parser.add_argument("--train", type=Path, required=True, help="a labelled collection")
    parser.add_argument("--folders", nargs="*", type=Path, default=[])
    parser.add_argument("--settings", nargs="*", default=[])
    options = parser.parse_args()
    use_compilation_cache()
    config = with_overrides(
        pretrained.get_config(), {"train.steps": 1500, **dict(x.split("=") for x in options.settings)}
    )

    def log(step: int, model: object, data: object, history: dict[str, dict[str, np.ndarray]]) -> None:
        print(step, {name: f"{x[step - 100 : step].mean():.3f}" for name, x in history["pretrain"].items()}, flush=True)

    folder = options.workdir / options.name
    weights = pretrain(
        hcdjax.open_pairs(options.train), config, folder, options.workdir / "examples", Observer(log, 100)
    )
    method = pretrained.build(with_overrides(config, {"train.steps": 0, "weights": weights}), Sizes(3, 3, 1))
    model, found, rows = method.init(None, {}).model, defaultdict(list), []  # type: ignore[arg-type]
    for case in (case for case in cases(options.folders) if not case.aside):
        if stored := channels_and_truth(case, options.workdir / "channels"):
            channels, truth = stored
            alone, guided = (pretrained.probability(model, channels, is_guided, 0) for is_guided in (False, True))
            guide = channels[..., GUIDE]
            found[case.group].append([kappa(x, truth) for x in (guide, alone, (guide + alone) / 2, guided)])
            rows += [pictures(channels, guided, truth)] * (len(found[case.group]) <= 5)
    groups = {**found, "all": list(itertools.chain(*found.values()))}
    common.print_table(
        ["Mean kappa", "Pairs", *SCORES], [[x, len(y), *np.mean(y, axis=0).tolist()] for x, y in groups.items()]
    )
    rows += [0 * rows[0]] * (-len(rows) % 3)
    Image.fromarray(np.vstack([np.hstack(rows[i : i + 3]) for i in range(0, len(rows), 3)])).save(folder / "sheet.png")


if __name__ == "__main__":
    main()
