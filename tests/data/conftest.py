import logging

import pytest


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(autouse=True)
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("hcdjax"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("hcdjax"), "handlers", [])
    caplog.set_level(logging.INFO, "hcdjax")
    return caplog
