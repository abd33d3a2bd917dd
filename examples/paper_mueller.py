"""The Mueller-Brown study of Wang, Wang, Liu and Elber (2023): tables and one figure.

    python examples/paper_mueller.py out/paper

It takes about 20 minutes on two cores. Stop it at any time; the same command goes on.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ops_milestoning as ms
from ops_milestoning.models.mueller import mueller

FRICTIONS, ANCHORS = (10, 100), (12, 24)
ONE_PASS = {"CM": ms.CM(), "BI-M": ms.BI(), "LPT-M": ms.LPT()}
ITERATED = {"LiLPT-M": ms.LocalIteration(as_published=True), "ExM": ms.ExM(as_published=True)}
CHAIN = [f"{cell}_{cell + 1}" for cell in range(23)]


class PaperStudy:
    """Each finished run leaves a small JSON file, and is never run again."""

    def __init__(self, options):
        self.options, self.folder = options, Path(options.folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def kept(self, compute, *arguments):
        path = self.folder / ("-".join(map(str, [compute.__name__, *arguments])) + ".json")
        if not path.exists():
            path.with_suffix(".part").write_text(json.dumps(compute(*arguments)))
            path.with_suffix(".part").replace(path)
        return json.loads(path.read_text())

    def simulation(self, friction, anchors, method, seed, file=None):
        network, engine, snapshot, _ = mueller(friction, anchors)
        # As in the paper: restrained start points, and no counted passages.
        return ms.MilestoningSimulation(
            file, network, engine, snapshot, method, seed, counting=False,
            starts=ms.StartSampling(kind="restrained"), workers=self.options.workers,
            progress=False,
        )  # fmt: skip

    def one_pass(self, friction, anchors, name, samples, seed):
        simulation = self.simulation(friction, anchors, ONE_PASS[name], seed)
        simulation.run(samples)
        result = ms.analyze(simulation, partial=True)
        rows = result.milestones
        chain = [rows[label] for label in CHAIN[: anchors - 1]]
        return {
            "default": result.mfpt,
            "published": ms.analyze(simulation, as_published=True, partial=True).mfpt,
            "cost": np.mean([row["force_evaluations"] for row in chain]),
            "R": [row["share_from_reactant"] for row in chain],
        }

    def long_run(self, friction, transitions):
        """An equilibrium run holds both references: Long-C is its reactant-to-product part."""
        file = self.folder / f"long-{friction}.db"
        self.simulation(friction, 24, ms.LongR(), 1, file).run(transitions)
        rows = []
        for count in (2, 4, 7, 12, 17, 23):
            subset = [CHAIN[round(place)] for place in np.linspace(0, 22, count)]
            result = ms.analyze(file, subset=subset)
            low, high = result.mfpt_interval
            rows.append({"milestones": count, "Long-C": result.mfpt, "low": low, "high": high})
            rows[-1] |= {name: value.value for name, value in result.comparisons.items()}
        result = ms.analyze(file)
        shares = [result.milestones[label]["share_from_reactant"] for label in CHAIN]
        return {"rows": rows, "R": shares, "cost": result.force_evaluations}

    def iterated(self, name, samples, iterations, seed):
        simulation = self.simulation(10, 24, ITERATED[name], seed)
        simulation.run(samples, iterations=iterations)
        return ms.analyze(simulation, as_published=True).iterations

    def run(self):
        options = self.options
        seeds = range(1, options.repeats + 1)
        one_pass = pd.DataFrame(
            {"friction": friction, "anchors": anchors, "method": name}
            | self.kept(self.one_pass, friction, anchors, name, options.samples, seed)
            for friction in FRICTIONS
            for anchors in ANCHORS
            for name in ONE_PASS
            for seed in seeds
        )
        steps = pd.DataFrame(
            {"method": name} | step
            for name in ITERATED
            for seed in seeds[:5]
            for step in self.kept(self.iterated, name, options.samples, options.steps, seed)
        )
        counts = zip(FRICTIONS, options.transitions, strict=True)
        return one_pass, steps, {pair[0]: self.kept(self.long_run, *pair) for pair in counts}


def draw(one_pass, steps, long_runs):
    figure = Figure(figsize=(13, 7), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    for friction, methods, drift in zip(FRICTIONS, top, bottom, strict=False):
        table = pd.DataFrame(long_runs[friction]["rows"]).set_index("milestones")
        table.drop(columns=["low", "high"]).plot(ax=drift, marker="o", ylim=0, ylabel="MFPT")
        drift.fill_between(table.index, table["low"], table["high"], alpha=0.2)
        drift.set_title(f"Long trajectories, friction {friction}")
        runs = one_pass[one_pass["friction"] == friction]
        groups = runs.groupby(["method", "anchors"], sort=False)
        for place, (_, group) in enumerate(groups):
            for shift, column, colour in ((-0.15, "published", "C1"), (0.15, "default", "C0")):
                places, label = [place + shift] * len(group), None if place else column
                methods.plot(places, group[column], ".", color=colour, label=label)
        methods.axhline(table["Long-C"].iloc[0], color="black", linewidth=1, label="Long-C")
        methods.set_xticks(range(len(groups)), [f"{m}\n{a}" for (m, a), _ in groups], size=7)
        methods.set(yscale="log", xlabel="anchors", title=f"One pass, friction {friction}")
        methods.legend()
        shares = runs[(runs["method"] == "LPT-M") & (runs["anchors"] == 24)]["R"].tolist()
        (line,) = top[2].plot(long_runs[friction]["R"], label=f"counted, friction {friction}")
        top[2].plot(np.mean(shares, axis=0), "o", color=line.get_color(), label="LPT-M")
    top[2].set(title="Share from the reactant", xlabel="milestone along the chain", ylabel="R")
    top[2].legend()
    means = steps.pivot_table("mfpt", "iteration", "method", "median")
    means.plot(ax=bottom[2], marker="o", logy=True, ylabel="MFPT, median of the seeds")
    bottom[2].axhline(long_runs[10]["rows"][0]["Long-C"], color="black", linewidth=1)
    bottom[2].set_title("Iterations as published, friction 10")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--steps", type=int, default=10, help="iterations")
    parser.add_argument("--transitions", type=int, nargs=2, default=(300, 50))
    parser.add_argument("--workers", type=int)
    study = PaperStudy(parser.parse_args())
    one_pass, steps, long_runs = study.run()
    pd.options.display.float_format = "{:.4g}".format
    groups = one_pass.groupby(["friction", "anchors", "method"], sort=False)
    print(groups[["published", "default"]].agg(["count", "median", "mean", "sem"]).to_string())
    print("\nForce evaluations for a milestone of the chain\n", groups["cost"].mean().unstack())
    for friction, run in long_runs.items():
        print(f"\nFriction {friction}, {run['cost']:.3g} force evaluations")
        print(pd.DataFrame(run["rows"]).to_string(index=False))
    columns = ["mfpt", "force_evaluations"]
    print("\n", steps.pivot_table(columns, "iteration", "method", "median").to_string())
    draw(one_pass, steps, long_runs).savefig(study.folder / "paper_mueller.png", dpi=90)


if __name__ == "__main__":
    main()
