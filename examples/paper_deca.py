"""The deca-alanine study of Wang, Wang, Liu and Elber (2023): a table and one figure.

    python examples/paper_deca.py out/paper

With --no-counting it takes half an hour on one core. Stop it at any time; the same command goes
on. For the long trajectories run `make validate ONLY=deca_long`, and give its file as --long.
"""

import argparse
import dataclasses
import shutil
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import ops_milestoning as ms
from ops_milestoning.models.deca_alanine import deca_alanine

LENGTHS = {f"{level}_{level + 1}": 13 + level for level in range(22)}
ONE_PASS = {"CM": ms.CM(), "BI-M": ms.BI(), "LPT-M": ms.LPT()}
ITERATED = {
    "ExM": ("CM", ms.ExM),
    "LiBI-M": ("BI-M", lambda **rules: ms.LocalIteration(ms.BI(), **rules)),
    "LiLPT-M": ("LPT-M", ms.LocalIteration),
}


class PaperStudy:
    def __init__(self, options):
        self.options, self.folder = options, Path(options.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.setup = deca_alanine()

    def file(self, name):
        return self.folder / f"deca-{name}.db"

    def simulation(self, name, method, **starts):
        network, engine, snapshot, settings = self.setup
        return ms.MilestoningSimulation(
            self.file(name), network, engine, snapshot, method, self.options.seed,
            starts=dataclasses.replace(settings, **starts), workers=self.options.workers,
            counting=not self.options.no_counting,
        )  # fmt: skip

    def one_pass(self, name):
        self.simulation(name, ONE_PASS[name], kind=self.options.starts).run(self.options.samples)
        return self.file(name)

    def iterated(self, name, as_published):
        """Each iteration goes on from a copy of its first pass."""
        base, method = ITERATED[name]
        name += "-published" * as_published
        if not self.file(name).exists():
            shutil.copy(self.one_pass(base), self.file("copy"))
            self.file("copy").replace(self.file(name))
        simulation = self.simulation(name, method(as_published=as_published))
        simulation.run(self.options.samples, iterations=self.options.steps)
        return self.file(name)

    def results(self):
        """For each name, the result as published and by default."""
        files = {name: [self.one_pass(name)] * 2 for name in ONE_PASS}
        files |= {name: [self.iterated(name, way) for way in (True, False)] for name in ITERATED}
        if self.options.long:  # Long-C is the reactant-to-product part of Long-R
            files["Long-R, Long-C"] = [self.options.long] * 2
        return {
            name: [
                ms.analyze(file, as_published=way, partial=True)
                for file, way in zip(pair, (True, False), strict=True)
            ]
            for name, pair in files.items()
        }


def table(results):
    return pd.DataFrame(
        {
            "estimator": result.estimator,
            "MFPT / ps": result.mfpt,
            **dict(zip(("low", "high"), result.mfpt_interval or (None, None), strict=True)),
            "force evaluations": result.force_evaluations,
            "warnings": " ".join(f.topic for f in result.diagnostics if f.is_warning),
        }
        for pair in results.values()
        for result in pair
    )


def draw(results):
    figure = Figure(figsize=(13, 4), layout="constrained")
    profiles, shares, steps = figure.subplots(1, 3)
    for name, (published, default) in results.items():
        if name in ITERATED:
            for result, style, label in ((published, "o-", name), (default, "o--", None)):
                colour = f"C{list(ITERATED).index(name)}"
                mfpts = [step["mfpt"] for step in result.iterations]
                steps.plot(mfpts, style, color=colour, label=label)
            continue
        is_long = name not in ONE_PASS
        result, label = (default, "Long-C") if is_long else (published, name)
        style = {"color": "black"} if is_long else {"marker": "."}
        if result.mfpt:
            profile = result.profile(list(LENGTHS))
            profiles.plot(profile["milestone"].map(LENGTHS), profile["mfpt"], label=label, **style)
        if is_long and default.mfpt:
            steps.axhline(default.mfpt, color="black", linewidth=1)
        rows = default.to_dataframe().reindex(list(LENGTHS))
        shares.plot(list(LENGTHS.values()), rows["share_from_reactant"], label=label, **style)
    profiles.set(title="As published", xlabel="product / Å", ylabel="MFPT / ps", yscale="log")
    shares.set(title="Share from the reactant", xlabel="milestone / Å", ylabel="R")
    steps.set(title="As published; default dashed", xlabel="iteration", yscale="log")
    profiles.legend(), steps.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--steps", type=int, default=3, help="iterations")
    parser.add_argument("--long", metavar="FILE", help="of a Long-R run")
    parser.add_argument("--no-counting", action="store_true")
    parser.add_argument("--starts", choices=["roaming", "restrained"], help="the paper's: slow")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    study = PaperStudy(parser.parse_args())
    results = study.results()
    print(table(results).to_string(index=False, float_format="{:.3g}".format))
    draw(results).savefig(study.folder / "paper_deca.png", dpi=90)


if __name__ == "__main__":
    main()
