"""Files that cannot be read or written, and settings files that hold no settings."""

import errno
import os
import shutil
import sys
from pathlib import Path

import pytest
from small_room import SPOTS

import torchrs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- 1\n- 2", "must hold 'key: value' lines, such as 'carrier_hz: ...'"),
        ("# nothing", "must hold 'key: value' lines"),
        ("#" * (2**20 + 1), "too large for a YAML settings file"),
        ("- " * 2000, "nested too deeply"),
        ("a: 1\n[b]: 2", "line 2: a key must be a plain name"),
        ("<<: 3", "line 1: '<<' needs 'key: value' pairs"),
    ],
    ids=["list", "comment", "large", "deep", "key", "merge"],
)
def test_a_file_that_holds_no_settings_is_refused(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.Scene.load(tmp_path / "a.yaml")


def test_a_folder_is_neither_read_nor_written_as_a_file(tmp_path):
    with pytest.raises(torchrs.InputError, match="is not a file"):
        torchrs.load_estimate(tmp_path)
    with pytest.raises(torchrs.InputError, match=r"is a folder. Name a file in it"):
        torchrs.save_snapshots(tmp_path, SPOTS)


def test_missing_permissions_are_named(tmp_path, paper, monkeypatch):
    """They are pretended, since they do not hold for the superuser."""

    def deny(path):
        raise PermissionError(errno.EACCES, "Permission denied")

    path = tmp_path / "a.txt"
    path.write_text("x,y")
    monkeypatch.setattr(Path, "read_bytes", deny)
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(torchrs.InputError, match=r"a.txt cannot be read: Permission denied"):
        torchrs.Scene.load(path)
    with pytest.raises(torchrs.InputError, match=r"a.txt cannot be read: Permission denied"):
        torchrs.load_positions(path, paper, 1)
    with pytest.raises(torchrs.InputError, match="is not writable"):
        torchrs.save_snapshots(tmp_path / "a.npz", SPOTS)


def test_a_file_larger_than_its_disk_is_refused_before_it_is_begun(cli, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    code, _, err = cli("simulate", "paper", "-o", "a.npy", "--count", 4)
    assert code == 2
    assert "its disk has 0.0 GiB free" in err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's resource limits")
def test_a_failed_hdf5_write_is_reported_once_the_file_is_closed(tmp_path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**4, limits[1]))
    try:
        with pytest.raises(torchrs.InputError, match=r"a.h5 could not be written.*File too large"):
            torchrs.save_snapshots(tmp_path / "a.h5", SPOTS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
