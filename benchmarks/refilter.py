"""What the steps after training are worth: a finished run's networks under other filters, without training again.

    python -m benchmarks.refilter runs/xnet_shuguang_authors_seed0 [--settings "smoothing=2 crf.iterations=0"]

The run must be of a named dataset.
"""

from dataclasses import replace

import hcdjax
from benchmarks import common
from hcdjax.config import with_overrides
from hcdjax.experiments.entries import split_settings

SETTINGS = (
    "crf.iterations=0",
    "crf.iterations=5 crf.later_bands=1",
    "crf.iterations=5",
    "clip_deviations=4",
    "clip_deviations=4 smoothing=3",
)
METRICS = ("kappa", "auc", "changed_fraction")


def main() -> None:
    parser = common.parser(__doc__, "refilter")
    parser.add_argument("folder")
    parser.add_argument("--settings", nargs="+", default=SETTINGS)
    options = parser.parse_args()
    model, results = hcdjax.load_model(options.folder), {}
    scene = hcdjax.load_dataset(model.config.dataset, model.config.data_dir)
    for settings in ("", *options.settings):
        config = with_overrides(model.config, split_settings(f"model {settings}")[1])
        metrics = hcdjax.run(scene, replace(model, config=config, limits=None, threshold=None)).metrics
        results[settings or "As it ran"] = {name: metrics[name] for name in METRICS}
    common.save(options.output, results)
    common.print_table(["Filter", *METRICS], [[label, *found.values()] for label, found in results.items()])


if __name__ == "__main__":
    main()
