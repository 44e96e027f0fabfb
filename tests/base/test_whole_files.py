"""A file is replaced whole or not at all."""

import numpy as np
import pytest
from foreign_files import SNAPSHOTS

import torchrs


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, **_):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (tmp_path / "a.npz").write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(torchrs.InputError, match="No space"):
        torchrs.save_snapshots(tmp_path / "a.npz", SNAPSHOTS)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_replaced_file_keeps_its_permissions(paper, tmp_path):
    path = tmp_path / "scene.yaml"
    path.touch(0o640)
    paper.save(path)
    assert path.stat().st_mode & 0o777 == 0o640
    assert torchrs.Scene.load(path) == paper
