"""Many UEs in one NR slot: accuracy beside each UE alone, faults, and speed beside a release. Prints Markdown.

python benchmarks/slots.py [--seed S] [--ues COUNT] [--against COMMIT] [--traced FOLDER] [PART]...

The parts are scaling, accuracy, faults, narrow, furniture and speed. "Alone" is each UE without the others in the same
noise, on all of its columns, without resampling.
"""

import argparse
import functools
import multiprocessing
import resource
import statistics
from pathlib import Path

import earlier
import jobs
import torch
from nr_slots import Sounding, full_pilots, on_nr_band, sounding, widened
from scoring import SURE, errors, inside, load, seconds
from speed import by_turns, once

import torchrs
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._studies.tables import markdown

BARE = earlier.ROOT / "tests" / "data" / "bare_rooms"
SCHEDULES = {"12 on comb 4": (4, 12), "48 on comb 4": (4, 48), "16 on comb 2": (2, 16)}
SHIFT = 1 / (12 * 4 * 30e3)  # s between two cyclic shifts on comb 4
GAUSSIAN_MEDIAN = 0.6745  # of an absolute error, in deviations


def hall() -> torchrs.Scene:
    """60 by 40 m, with eight stripes round it. Its lines of sight differ by up to 200 ns."""
    walls = [([0.02, 20], -90), ([59.98, 20], 90)]
    walls += [([x, y], azimuth) for x in (12, 30, 48) for y, azimuth in ((0.02, 0), (39.98, 180))]
    return torchrs.Scene.load(BARE / "lab.yaml").replace(
        stripes=[{"position": [*place, 5], "azimuth_deg": azimuth} for place, azimuth in walls],
        walls=[],
        region=None,
        room={"outline": [[0, 0], [60, 0], [60, 40], [0, 40]], "height_m": 8},
    )


def scenes() -> dict[str, torchrs.Scene]:
    rooms = {name: torchrs.Scene.load(BARE / f"{name}.yaml") for name in ("five_stripes", "lab")}
    return {name: on_nr_band(scene) for name, scene in (rooms | {"hall": hall()}).items()}


def without_resampling(scene: torchrs.Scene) -> torchrs.Estimator:
    estimator = torchrs.Estimator(scene)
    estimator._pipeline.resamples = False
    return estimator


def share(mask: torch.Tensor) -> str:
    return f"{mask.double().mean():.3f}"


def is_fix(scene: torchrs.Scene, estimate: torchrs.Estimate, position: torch.Tensor) -> torch.Tensor:
    return errors(estimate, position) < scene.wavelength / 4


def offsets_over_deviations(estimate: torchrs.Estimate, data: Sounding, rows: torch.Tensor) -> str:
    """The median errors of the clock and of the phase over those that their deviations predict."""
    clock = (estimate.clock_offset - data.clock_offset).abs() / estimate.clock_offset_std
    phase = torch.exp(1j * (estimate.phase_offset - data.phase_offset)).angle().abs() / estimate.phase_offset_std
    return " / ".join(f"{values[rows].median() / GAUSSIAN_MEDIAN:.2f}" for values in (clock, phase))


def accuracy(options: argparse.Namespace) -> str:
    rows = []
    for name, scene in scenes().items():
        estimator = torchrs.Estimator(scene)
        on_all_columns = without_resampling(scene)
        for number, (schedule, (comb, ues)) in enumerate(SCHEDULES.items()):
            for snr_db in (-20, -5, 15) if name != "hall" or not number else ():
                pilots = full_pilots(scene, comb, ues, options.seed)
                data = sounding(scene, pilots, options.ues // ues, snr_db, options.seed + number, alone=True)
                together = estimator(data.y, pilots=data.pilots)
                alone = on_all_columns(data.alone, pilots=data.pilots_by_row)
                fixed = is_fix(scene, together, data.position)
                ratio = errors(together, data.position).median() / errors(alone, data.position).median()
                rows.append(
                    [
                        f"{name}, {schedule}, {snr_db} dB",
                        f"{share(fixed)} / {share(is_fix(scene, alone, data.position))}",
                        f"{1e3 * errors(together, data.position).median():.2f} (× {ratio:.2f})",
                        share(together.confidence),
                        share((together.confidence > SURE) & ~fixed),
                        share(inside(together, data.position)[fixed]),
                        offsets_over_deviations(together, data, fixed),
                    ]
                )
    names = ["fix rate / alone", "median (mm)", "confidence", "sure and wrong", "covered", "clock / phase error"]
    return markdown(["slots", *names], rows)


def outcome(scene: torchrs.Scene, estimate: torchrs.Estimate, position: torch.Tensor, rows: torch.Tensor) -> list[str]:
    fixed = is_fix(scene, estimate, position)
    sure = estimate.confidence > SURE
    return [share(values[rows]) for values in (fixed, sure, sure & ~fixed, estimate.status != 0)]


def faults(options: argparse.Namespace) -> str:
    """In the lab, at −20, −10, 0 and 15 dB together."""
    scene = scenes()["lab"]
    estimator = torchrs.Estimator(scene)
    twelve = full_pilots(scene, 4, 12, options.seed)
    slots = options.ues // 12
    levels = torch.tensor([-20, -10, 0, 15]).repeat(slots)[:slots, None]
    third = torch.arange(12) % 3 == 1
    picked = third.repeat(slots)
    everyone = torch.ones_like(picked)
    rows = []

    def add(names: dict[str, torch.Tensor], data: Sounding, estimate: torchrs.Estimate) -> None:
        rows.extend([name, *outcome(scene, estimate, data.position, mask)] for name, mask in names.items())

    data = sounding(scene, twelve, slots, 0, options.seed, louder_db=levels)
    add({"no fault": everyone}, data, estimator(data.y, pilots=data.pilots))
    data = sounding(scene, twelve, slots, 0, options.seed, louder_db=levels - 300 * third)
    add({"a silent UE": picked, "the UEs beside it": ~picked}, data, estimator(data.y, pilots=data.pilots))
    late = SHIFT * (0.5 + torch.rand(slots, 12, generator=torch.Generator().manual_seed(options.seed))) * third
    data = sounding(scene, twelve, slots, 0, options.seed, louder_db=levels, late=late)
    add(
        {"a UE 350 to 1,040 ns late": picked, "the UEs beside that": ~picked},
        data,
        estimator(data.y, pilots=data.pilots),
    )
    for ues in (12, 48):
        count = options.ues // ues
        pilots = full_pilots(scene, 4, ues, options.seed)
        data = sounding(scene, pilots, count, -6, options.seed, louder_db=levels[:count], symbols=4, offset_hz=2000)
        add({f"{ues} UEs, 4 symbols 6 dB weaker, ±2 kHz": everyone}, data, estimator(data.y, pilots=data.pilots))
    for ues in (2, 12):
        count = options.ues // ues
        data = sounding(scene, twelve[:ues], count, 0, options.seed, louder_db=levels.repeat(6, 1)[:count])
        estimate = estimator(data.y.repeat_interleave(ues, 0), pilots=data.pilots_by_row)
        add({f"pilots [B, K], {ues} UEs on the comb": everyone}, data, estimate)
    return markdown(["rows", "fix rate", "sure", "sure and wrong", "status over 0"], rows)


def narrow(options: argparse.Namespace) -> str:
    """Two UEs on 32 subcarriers, half a period apart, and each with a row of its own pilots."""
    rows = []
    generator = torch.Generator().manual_seed(options.seed)
    for name in ("five_stripes", "lab"):
        scene = torchrs.Scene.load(BARE / f"{name}.yaml")
        pilots = torch.exp(1j * torch.pi * torch.arange(32) * torch.arange(2)[:, None]).repeat(options.ues // 2, 1)
        cells = []
        for sdnr_db in (15, 25, 35):
            weaker_db = 12 * torch.rand(len(pilots), generator=generator) * (torch.arange(len(pilots)) % 2)
            sent = torchrs.simulate(scene, None, sdnr_db - weaker_db, options.seed, scatterers=0, noise=False)
            y = (sent.y * pilots[:, None, None]).unflatten(0, (-1, 2)).sum(1)
            y += torch.randn(y.shape, dtype=y.dtype, generator=generator) / 32**0.5
            estimate = torchrs.Estimator(scene)(y.repeat_interleave(2, 0), pilots=pilots)
            cells.append(share((estimate.confidence > SURE) & ~is_fix(scene, estimate, sent.position)))
        rows.append([name, *cells])
    return markdown(["sure and wrong, with the louder UE at an SDNR of", "15 dB", "25 dB", "35 dB"], rows)


def furniture(options: argparse.Namespace) -> str:
    """Traced channels, interpolated to NR's spacing. They get random timing errors and powers, as the others do."""
    traced_scene, traced = load(options.traced)
    count = round(traced_scene.bandwidth / 30e3) // 48 * 48
    middle = round(statistics.mean(traced_scene.subcarrier_indices) * traced_scene.subcarriers.spacing_hz / 30e3)
    scene = traced_scene.replace(subcarriers={"count": count, "spacing_hz": 30e3, "first_index": middle - count // 2})
    traced = traced[: len(traced) // 12 * 12]
    generator = torch.Generator().manual_seed(options.seed)
    late, level_db = torch.rand(2, len(traced), 1, 1, 1, generator=generator) * 2 - 1
    turn = torch.exp(-2j * torch.pi * 130e-9 * late * 30e3 * torch.tensor(scene.subcarrier_indices))
    pilots = full_pilots(scene, 4, 12)
    heard = (widened(traced_scene, traced, scene) * turn * 10 ** (6 * level_db / 20)).unflatten(0, (-1, 12))
    heard *= pilots[:, None, None]
    noise = torch.randn(heard[:, :1].shape, dtype=heard.dtype, generator=generator)
    few = torchrs.Estimator(scene)
    every = without_resampling(scene)
    rows = []
    for snr_db in (-20, -10, 5):
        gain = 10 ** (snr_db / 20)
        together = few(gain * heard.sum(1) + noise[:, 0], pilots=pilots[None])
        alone = every((gain * heard + noise).flatten(0, 1), pilots=pilots.repeat(len(heard), 1))
        for name, estimate in (("12 on comb 4", together), ("alone", alone)):
            figures = outcome(scene, estimate, traced.position, torch.ones(len(traced), dtype=torch.bool))
            median = f"{1e3 * errors(estimate, traced.position).median():.2f}"
            rows.append([f"{name}, {snr_db} dB", *figures[:3], share(estimate.confidence), median])
    return markdown([options.traced.name, "fix rate", "sure", "sure and wrong", "confidence", "median (mm)"], rows)


def speed(options: argparse.Namespace) -> str:
    """The release gets a row for each UE with the others left out, which is the most that it can take."""
    rows = []
    for name, scene in scenes().items():
        y = torchrs.simulate(scene, 192, 30, options.seed, scatterers=0).y
        cases = {"one UE on all tones": ({"y": y}, {"y": y[:48].clone()})}
        for schedule, (comb, ues) in list(SCHEDULES.items())[:: 1 if name != "hall" else 3]:
            data = sounding(scene, full_pilots(scene, comb, ues), 192 // ues, 0, options.seed, alone=True)
            by_row = {"y": data.alone[:48].clone(), "pilots": data.pilots_by_row[:48]}
            cases[schedule] = {"y": data.y, "pilots": data.pilots}, by_row
        for case, (ours, theirs) in cases.items():
            slots = Slots.of(ours["y"], ours.get("pilots"), scene.shape[2])
            channel_estimator = torch.inference_mode()(torchrs.Estimator(scene)._pipeline.channel_estimator.forward)
            with earlier.timer(options.against, jobs.estimate, scene, theirs, {}) as release:
                timers = [release, once(jobs.estimate(scene, ours)), once(functools.partial(channel_estimator, slots))]
                before, now, channels = by_turns(timers)
            rates = len(theirs["y"]) / before, len(slots) / now
            rows.append(
                [
                    f"{name}, {case}",
                    f"{rates[0]:.0f}",
                    f"{rates[1]:.0f} (× {rates[1] / rates[0]:.1f})",
                    f"{channels / now:.0%}",
                ]
            )
    return markdown(["UEs a second", options.against, "now", "of that, channel estimation"], rows)


def cost_of(tones: int, spacing_hz: float) -> tuple[float, float]:
    """The seconds for 96 single UEs, and the megabytes that building the estimator and running it add."""
    torch.set_num_threads(1)
    scene = scenes()["five_stripes"].replace(
        subcarriers={"count": tones, "spacing_hz": spacing_hz, "first_index": -tones // 2}
    )
    y = torch.empty(96, *scene.shape, dtype=torch.complex64)
    for row in range(len(y)):
        y[row] = torchrs.simulate(scene, 1, 30, row, scatterers=0).y[0]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    estimator = torchrs.Estimator(scene)
    return seconds(lambda: estimator(y), 3), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def scaling(_: argparse.Namespace) -> str:
    """Each size runs in a process of its own, for its peak of memory. That starts at its parent's: run this first."""
    counts = [816, 1632, 3264, 6528, 13_056]
    rows = []
    for name, spacings in (("in 98 MHz", [98e6 / count for count in counts]), ("30 kHz apart", [30e3] * len(counts))):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            costs = pool.starmap(cost_of, zip(counts, spacings, strict=True), chunksize=1)
        rows.append([name, *(f"{time:.2f} s, {memory:.0f} MB" for time, memory in costs)])
    return markdown(["96 single UEs, on so many tones", *(f"{count:,}" for count in counts)], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scaling, accuracy, faults, narrow, furniture, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ues", type=int, default=480, help="for each row of the accuracy and the faults")
    parser.add_argument("--against", default="e068af1", help="by default version 0.5.0")
    parser.add_argument("--traced", type=Path, default=earlier.ROOT / "tests" / "data" / "raytraced_lab")
    given = parser.parse_args()
    for part in given.parts:
        print(parts[part](given), end="\n\n", flush=True)
