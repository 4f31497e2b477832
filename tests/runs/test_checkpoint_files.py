import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hcdjax.runs import checkpoints
from hcdjax.runs.checkpoints import DamagedCheckpointError, load_tree, save_tree

TREE = {"a": np.arange(9.0), "b": {"c": np.ones((2, 3))}}


def test_a_bracket_in_the_path_hides_no_checkpoint_new_or_old(tmp_path, caplog):
    save_tree(tmp_path / "run [1]/new", TREE)
    assert not caplog.text
    assert_array_equal(load_tree(tmp_path / "run [1]/new")["a"], TREE["a"])
    old = Path(__file__).parents[1] / "released/5a346e2/irmad/checkpoints/model"
    assert load_tree(shutil.copytree(old, tmp_path / "run [1]/old"))["sizes"].tolist()[:2] == [4, 2]


def test_damaged_files_never_reach_orbax(tmp_path, monkeypatch):
    """It would close its event loop under the reads that are still going."""
    save_tree(tmp_path / "1", TREE)
    next(path for path in (tmp_path / "1/a").rglob("[!.]*") if path.is_file()).write_bytes(b"damaged")
    monkeypatch.setattr(checkpoints, "_checkpointer", lambda: pytest.fail("Orbax was asked."))
    with pytest.raises(DamagedCheckpointError):
        load_tree(tmp_path / "1")
