"""The examples and the code in the docs run."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import hcdjax
from tests.helpers import pair_flags

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in path.read_text()]


@pytest.mark.thorough
def test_composing_losses(monkeypatch):
    script = ROOT / "examples/compose_losses.py"
    monkeypatch.setattr(sys, "argv", [script, "simulated", "8"])
    result = runpy.run_path(str(script))["result"]
    assert set(result.losses["translate"]) == {
        "reconstruction",
        "translation",
        "alignment",
        "weight_decay",
        "smoothness",
    }
    assert "kappa" in result.metrics
    assert len(script.read_text().splitlines()) <= 40


def test_a_method_from_outside_the_package(cli, tmp_path):
    command = [f"--config={ROOT}/examples/pixel_regression.py", "--dataset=simulated"]
    assert cli(*command, "--config.crf.iterations=0", f"--workdir={tmp_path / 'a'}")[0] == 0
    assert json.loads((tmp_path / "a/metrics.json").read_text())["auc"] > 0.95
    assert cli(*command, f"--model={tmp_path / 'a'}", f"--workdir={tmp_path / 'b'}")[0] == 0
    assert "Give its config file too" in cli(command[1], f"--model={tmp_path / 'a'}")[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_docs(page, tmp_path, monkeypatch):
    pair_flags(tmp_path, ("before", "after", "truth"))
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})


@pytest.mark.thorough
def test_the_pool_in_the_docs_hands_back_results(tmp_path):
    pair_flags(tmp_path)
    (script,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/large-scenes.md").read_text(), re.DOTALL)
    (tmp_path / "pool.py").write_text(script)
    said = subprocess.run([sys.executable, "pool.py"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    first, second = (float(line.split()[0]) for line in said.splitlines())
    assert first == hcdjax.detect(tmp_path / "before.tif", tmp_path / "after.tif").metrics["changed_fraction"] != second
