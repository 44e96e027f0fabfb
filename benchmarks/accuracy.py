"""Monte Carlo accuracy of the default estimator, given only y and the scene. Prints Markdown.

python benchmarks/accuracy.py [--seed S] [--count B] [--vary FOLDER] [--measured FOLDER] [--plot FILE] [FOLDER]...

Each FOLDER holds a scene.yaml and a snapshots.npz with true positions. --vary repeats one with damaged data. --plot
draws a reliability diagram of the simulated UEs, of the FOLDERs, and of the runs in --measured (see measured.py).
"""

import argparse
from pathlib import Path

import measured
import numpy as np
import scipy.stats
import scoring
import torch
from torch import Tensor

import torchrs
from torchrs._plots import style
from torchrs._studies import metrics
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.common import EXPERIMENT
from torchrs._studies.tables import markdown

Outcomes = list[Tensor]  # each [B, 2]: the confidence, and whether it is a fix


def outcome(scene: torchrs.Scene, estimate: torchrs.Estimate, truth: Tensor) -> Tensor:
    return torch.stack([estimate.confidence, scoring.errors(estimate, truth) < scene.wavelength / 4], 1)


def plain_rmse(estimate: torchrs.Estimate, truth: Tensor) -> str:
    return f"{1e3 * metrics.rmse(scoring.errors(estimate, truth)):.4g}"


def papers_ue(count: int, seed: int) -> str:
    scene = torchrs.Scene.load("paper")
    rows = []
    for level in (0, 5, 10, 15, 20, 30, 40, 50):
        data = torchrs.simulate(scene, count, level, seed + level, **EXPERIMENT)
        estimate = torchrs.Estimator(scene)(data.y)
        bound = torchrs.bounds(scene, EXPERIMENT["position"], level, scatterers=EXPERIMENT["scatterers"], hybrid=True)
        position = metrics.trimmed_rmse((estimate.position - data.position).norm(dim=-1))
        clock = metrics.rmse(estimate.clock_offset - data.clock_offset) / float(bound.clock_offset)
        theirs = published.POSITION["JML"][published.SDNR_DB.index(level)]
        rows.append(
            [
                level,
                1e3 * position,
                1e3 * theirs,
                position / float(bound.position),
                clock,
                *scoring.scores(scene, estimate, data.position)[:2],
                plain_rmse(estimate, data.position),
            ]
        )
    header = [
        "dB",
        "RMSE without outliers (mm)",
        "paper's JML (mm)",
        "over the bound",
        "clock RMSE over the bound",
    ]
    return markdown([*header, *scoring.HEADER[:2], "RMSE (mm)"], rows)


def random_ues(count: int, seed: int, outcomes: Outcomes) -> str:
    rows = []
    for name, level, share in [
        *(("paper", level, 4) for level in (-10, -5, 0, 5, 10, 20, 30)),
        ("wideband", 10, 0.25),
        ("wideband", 35, 0.25),
    ]:
        scene = torchrs.Scene.load(name)
        data = torchrs.simulate(scene, int(count * share), level, seed + 100 + level)
        estimate = torchrs.Estimator(scene)(data.y)
        outcomes.append(outcome(scene, estimate, data.position))
        rows.append([name, level, *scoring.scores(scene, estimate, data.position), plain_rmse(estimate, data.position)])
    return markdown(["scene", "dB", *scoring.HEADER, "RMSE (mm)"], rows)


def mapping(count: int, seed: int) -> str:
    data = torchrs.simulate("paper", count, 35, seed + 200, scatterers=2)
    estimate = torchrs.Estimator("paper")(data.y)
    right = (estimate.scatterer_count == 2).double().mean()
    error = metrics.median(metrics.scatterer_error(estimate.scatterers, data.scatterers, axes=2))
    return f"Two scatterers at 35 dB: the count is right in {right:.1%}; median horizontal error {100 * error:.1f} cm."


def files(folders: list[Path], outcomes: Outcomes) -> str:
    rows = []
    for folder in folders:
        scene, data = scoring.load(folder)
        estimate = torchrs.Estimator(scene)(data.y, pilots=data.pilots)
        auc = ""
        if data.blocked is not None and data.blocked.any():
            clear = estimate.line_of_sight[~data.blocked]
            hidden = estimate.line_of_sight[data.blocked]
            auc = f"{scipy.stats.mannwhitneyu(clear, hidden).statistic / (len(clear) * len(hidden)):.3f}"
        outcomes.append(outcome(scene, estimate, data.position))
        rows.append([folder.name, len(data), *scoring.scores(scene, estimate, data.position), auc])
        if len(set(scene.antenna_counts)) > 1:
            estimate = torchrs.Estimator(scene.replace(ue_height_m=None))(data.y)
            rows.append(["with the height unknown", len(data), *scoring.scores(scene, estimate, data.position), ""])
    return markdown(["folder", "UEs", *scoring.HEADER, "line of sight: AUC"], rows)


def variations(folder: Path, seed: int) -> str:
    (scene, data) = scoring.load(folder)
    random = np.random.default_rng(seed)
    y = data.y.numpy()
    (stripes, antennas, _) = scene.shape
    rows = []
    frequencies = np.array(scene.subcarrier_indices) * scene.subcarriers.spacing_hz

    def turn(most_delay: float, *shape: int) -> np.ndarray:
        phase, delay = random.uniform(size=(2, *shape, 1))
        return np.exp(2j * np.pi * (phase - frequencies * delay * most_delay))

    def add(name: str, y: np.ndarray, scene: torchrs.Scene = scene, first: int = 0, **options: object) -> None:
        estimate = torchrs.Estimator(scene, **options)(y[first:])
        rows.append([name, *scoring.scores(scene, estimate, data.position[first:])])

    for n in range(stripes):
        add(f"stripe {n} zeroed", y * (np.arange(stripes) != n)[:, None, None])
    for draw in range(5):
        raw = y * turn(0, stripes, antennas) * turn(20e-9, stripes, 1)
        add(
            f"calibrated, draw {draw}",
            raw,
            first=16,
            calibration=torchrs.calibrate(scene, raw[:16], data.position[:16]),
        )
    add("gains off by up to 6 dB", y * 10 ** random.uniform(-0.3, 0.3, (len(y), stripes, 1, 1)))
    add("sync: none", y * turn(200e-9, len(y), stripes, 1), scene.replace(sync="none"))
    add("height unknown", y, scene.replace(ue_height_m=None))
    return markdown([folder.name, *scoring.HEADER], rows)


def draw_reliability(path: Path, groups: dict[str, Outcomes]) -> None:
    """The share of fixes in bins of confidence, with Wilson's intervals. The axes are stretched towards 0 and 1."""
    edges = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.999])
    with style.picture(path, (6, 5.6)) as (panel,):
        panel.plot([0.01, 0.9999], [0.01, 0.9999], ":", color=style.GREY, label="Honest")
        for (name, parts), colour, marker in zip(
            groups.items(), (style.BLUE, style.ORANGE, style.GREEN), "os^", strict=True
        ):
            confidence, fixed = torch.cat([torch.zeros(0, 2), *parts]).T.contiguous()
            bins = torch.bucketize(confidence, edges)
            for members in (bins == number for number in bins.unique() if (bins == number).sum() >= 10):
                interval = scipy.stats.binomtest(int(fixed[members].sum()), int(members.sum())).proportion_ci(
                    method="wilson"
                )
                x, *rates = np.clip([confidence[members].mean(), fixed[members].mean(), *interval], 0.01, 0.9999)
                panel.plot([x, x], rates[1:], color=colour, linewidth=1)
                panel.plot(x, rates[0], marker, color=colour, label=name)
        ticks = [0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999]
        panel.set(xscale="logit", yscale="logit", xlabel="Mean confidence", ylabel="Share of fixes")
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_ticks(ticks, map(str, ticks))
        panel.minorticks_off()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--count", type=int, default=4000)
    for flag in ("--vary", "--measured", "--plot"):
        parser.add_argument(flag, type=Path)
    options = parser.parse_args()
    groups = {"Simulated": [], "Ray-traced": [], "Measured": []}
    print(papers_ue(options.count, options.seed), mapping(options.count, options.seed), sep="\n\n", end="\n\n")
    print(random_ues(options.count, options.seed, groups["Simulated"]), end="\n\n")
    if options.folders:
        print(files(options.folders, groups["Ray-traced"]), end="\n\n")
    if options.vary:
        print(variations(options.vary, options.seed))
    if options.measured:
        site = torchrs.Scene.load(options.measured / "scene.yaml")
        recordings = measured.runs(options.measured)
        for split in measured.SPLITS.values():
            groups["Measured"].append(outcome(site, *measured.located(site, recordings, split, surveyed=False)[:2]))
    if options.plot:
        draw_reliability(options.plot, groups)
