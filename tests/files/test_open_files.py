"""An open file gives what its loaded snapshots give, and is read a chunk at a time."""

import pytest
import torch
from nr_slots import full_pilots, on_nr_band, sounding

import torchrs
from torchrs._files.reader import SnapshotReader

PAPER = torchrs.Scene.load("paper")
WALK = torchrs.simulate_walks(PAPER, 2, 6, 25, seed=0, scatterers=0)


@pytest.fixture
def file(tmp_path):
    torchrs.save_snapshots(tmp_path / "walk.h5", WALK)
    with torchrs.open_snapshots(tmp_path / "walk.h5", "paper") as opened:
        yield opened


def test_it_shows_what_it_holds(file):
    assert len(file) == 12
    assert torch.equal(file[3:5], WALK.y[3:5])
    assert torch.equal(file.truth()["position"], WALK.position)
    assert torch.equal(file.labels()["time"], WALK.time)


def test_an_estimator_reads_it_in_chunks(file, monkeypatch):
    estimator = torchrs.Estimator(PAPER, scatterers=0, memory_bytes=2**19)
    lengths = []

    def read(reader, rows):
        y = reader.read(rows)
        lengths.append(len(y))
        return y

    monkeypatch.setattr(SnapshotReader, "__getitem__", read)
    assert torch.equal(estimator(file).position, estimator(WALK.y, pilots=WALK.pilots).position)
    assert sum(lengths) == 12
    assert max(lengths) < 12


def test_measuring_and_locating_report_each_chunk(file, monkeypatch):
    estimator = torchrs.Estimator(PAPER, scatterers=0, memory_bytes=2**19)
    counts = []
    measurements = estimator.measure(file, progress=counts.append)
    assert torch.equal(measurements.phase, estimator.measure(WALK.y, pilots=WALK.pilots).phase)
    assert sum(counts) == 12

    monkeypatch.setattr("torchrs._pipeline.measurements._CHUNK", 5)
    counts.clear()
    torchrs.locate(PAPER, measurements, progress=counts.append)
    assert counts == [5, 5, 2]


def test_a_tracker_takes_it_with_its_labels(file):
    tracker = torchrs.Tracker(PAPER, scatterers=0)
    expected = tracker(WALK.y, WALK.time, WALK.ue, pilots=WALK.pilots)
    assert torch.equal(tracker(file, **file.labels()).position, expected.position)


def test_check_takes_it(tmp_path):
    torchrs.save_snapshots(tmp_path / "walk.h5", WALK)
    with torchrs.open_snapshots(tmp_path / "walk.h5", PAPER, conjugate=True) as file:
        assert torchrs.check(PAPER, file)[0]["kind"] == "conjugated"


@pytest.mark.parametrize("ues", [1, 2])
def test_a_part_keeps_each_snapshots_pilots(tmp_path, ues):
    scene = on_nr_band(PAPER, 24)
    data = sounding(scene, full_pilots(scene, 4, ues), 4, 20, seed=0)
    rotation = torch.randn(4, scene.shape[2], dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).sgn()
    y = data.y * rotation[:, None, None]
    pilots = data.pilots * rotation[:, None]
    torchrs.save_snapshots(tmp_path / "slots.h5", torchrs.Snapshots(y=y, pilots=pilots))
    estimator = torchrs.Estimator(scene, scatterers=0)
    with torchrs.open_snapshots(tmp_path / "slots.h5", scene) as file:
        position = estimator(file.part(range(1, 3))).position
    assert (position - data.position[ues : 3 * ues]).norm(dim=-1).max() < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda file: torchrs.calibrate(PAPER, file, WALK.position), "in memory, from `load_snapshots`"),
        (lambda file: torchrs.GridInitializer(PAPER)(file), "in memory, from `load_snapshots`"),
        (lambda file: torchrs.Estimator(PAPER)(file, pilots=torch.ones(20)), "its own pilots"),
        (lambda file: file[3], "takes a slice"),
        (lambda file: torchrs.Estimator("wideband")(file), "opened for the shape"),
    ],
)
def test_what_cannot_take_it_says_so(file, call, message):
    with pytest.raises(torchrs.InputError, match=message):
        call(file)


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("rows", [slice(2, 2), slice(1, 20, 3), slice(-2, None)])
def test_slices_are_a_tensors(tmp_path, files, rows):
    torchrs.save_snapshots(tmp_path / "walk.h5", WALK)
    with torchrs.open_snapshots([tmp_path / "walk.h5"] * files, PAPER) as file:
        assert torch.equal(file[rows], torch.cat([WALK.y] * files)[rows])
