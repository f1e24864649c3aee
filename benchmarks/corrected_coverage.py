"""Coverage and width of `corrected` on real data, resampled with known misreporting.

    python -m benchmarks.corrected_coverage OUT FILE... [--only SETTING...] [--reps N] [--seed N]

Each FILE is a population with the columns y, t, z and its controls. The recorded t counts as true,
so the truth is the population's 2SLS or OLS coefficient. Finished settings are kept in OUT.
"""

import argparse
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import mcjax
import mcjax.pure
from benchmarks.effect_coverage import clustered, oversampled, resampled, two_stage

ROWS, COMPARED = 5000, 100  # widths are compared on the first samples
TABLE = 500  # people in the other study
# Of the set and the Wald interval; of Wald's on the truth; of both from the checked rows alone.
WIDTHS = ["width", "wald", "known", "alone", "wald_alone"]


def on_y(sample):
    high = sample["rank"] > 0.5
    return np.where(high, 0.02, 0.10), np.where(high, 0.30, 0.10)


def on_z(sample):
    return np.where(sample["z"], 0.08, 0.01), np.where(sample["z"], 0.02, 0.15)


def in_the_tail(sample):
    return (np.where(sample["rank"] > 0.9, 0.3, 0.01),) * 2


def constant(sample):
    return 0.05, 0.2


class Setting(NamedTuple):
    """By default a random tenth is checked, and there are controls and an instrument."""

    reps: int = 400
    source: str = "truth"
    rates: Callable = on_y
    share: float = 0.1  # of rows that are checked, or have a second report
    unequal: bool = False
    draw: Callable = resampled
    controls: bool = True
    instrument: bool = True


SETTINGS = {
    "a tenth checked": Setting(1000, controls=False),
    "controls": Setting(),
    "unequal chances": Setting(unequal=True),
    "weights": Setting(draw=oversampled),
    "clusters": Setting(draw=clustered),
    "100 checked": Setting(1000, share=0.02, controls=False),
    "100 checked, errors on z": Setting(share=0.02, rates=on_z, controls=False),
    "no instrument": Setting(instrument=False),
    "no instrument, 100 checked, errors in the tail": Setting(
        share=0.02, rates=in_the_tail, instrument=False
    ),
    "counts": Setting(source="counts", rates=constant),
    "counts, no instrument": Setting(source="counts", rates=constant, instrument=False),
    "second report": Setting(source="second_report", rates=constant, share=0.5),
    "second report, no instrument": Setting(
        source="second_report", rates=constant, share=0.5, instrument=False
    ),
}


def reported(true, rates, rng):
    return true ^ (rng.random(len(true)) < np.where(true, rates[1], rates[0]))


def validation(setting, sample, t, rng):
    """The keywords that give `corrected` its knowledge of the misreporting."""
    true, chances = sample["t"], np.full(len(t), setting.share)
    if setting.source == "counts":
        others = rng.choice(true, TABLE)
        cells = 2 * others + reported(others, setting.rates(sample), rng)
        return {"counts": np.bincount(cells, minlength=4).reshape(2, 2)}
    if setting.unequal:
        chances = (1 + 2 * t) * (1 + (sample["rank"] > 0.5))
        chances = setting.share * chances / chances.mean()
    known = true if setting.source == "truth" else reported(true, (0.1, 0.1), rng)
    known = np.where(rng.random(len(t)) < chances, known, np.nan)
    return {setting.source: known, **({"sampling": chances} if setting.unequal else {})}


def usual_widths(y, t, z, x, weights, cluster):
    """Of the robust Wald interval and of Anderson and Rubin's set, for a known treatment."""
    x = np.column_stack([np.ones(len(y)), x])
    columns, root = np.column_stack([y, t, z]), np.sqrt(weights)[:, None]
    y, t, z = (columns - x @ np.linalg.lstsq(x * root, columns * root)[0]).T
    index = z * weights / (z * weights @ z)
    first_stage = index @ t
    errors = np.bincount(cluster, index * (y - t * (index @ y) / first_stage))
    slopes = np.bincount(cluster, index * (t - first_stage * z))
    errors, slopes = (1.96 * terms / first_stage for terms in (errors, slopes))
    # The set holds the estimate plus d, where d² ≤ |errors − d·slopes|².
    room = 1 - slopes @ slopes
    reach = np.sqrt((errors @ slopes) ** 2 + room * errors @ errors) / room if room > 0 else np.inf
    return 2 * np.sqrt(errors @ errors), 2 * reach


def replicate(setting, population, controls, rng, compare):
    frame = setting.draw(population, ROWS, rng)
    sample = {name: column.to_numpy() for name, column in frame.items()}
    y, true, n = sample["y"], sample["t"], len(frame)
    x = np.array([sample[name] for name in controls]).reshape(-1, n).T
    t = reported(true, setting.rates(sample), rng)
    known = validation(setting, sample, t, rng)
    design = {"weights": sample.get("w"), "controls": x if controls else None}
    if "g" in sample:
        design |= {"cluster": sample["g"], "n_clusters": int(sample["g"].max()) + 1}
    z = sample["z"] if setting.instrument else None
    found = mcjax.pure.corrected(y, t, z, **known, **design)
    widths = {"width": found.upper - found.lower, "wald": 2 * 1.96 * found.std_error}
    if compare:
        weights, cluster = sample.get("w", np.ones(n)), sample.get("g", np.arange(n))
        columns = y, true, true if z is None else z, x
        widths["known"] = usual_widths(*columns, weights, cluster)[0]
        if "truth" in known:
            at, weights = ~np.isnan(known["truth"]), weights / known.get("sampling", 1)
            alone = usual_widths(*(c[at] for c in (*columns, weights, cluster)))
            widths["wald_alone"], widths["alone"] = alone
    return found.pieces, widths


def simulate(label, setting, population, seed):
    controls = list(population.columns.drop(["y", "t", "z"])) if setting.controls else []
    truth = two_stage(population, controls, population.z if setting.instrument else population.t)
    population = population.assign(rank=population.y.rank(pct=True))
    covers, widths = [], []
    for rep in range(setting.reps):
        rng = np.random.default_rng([zlib.crc32(label.encode()), seed, rep])
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                pieces, found = replicate(setting, population, controls, rng, rep < COMPARED)
        except mcjax.DataError:
            continue
        covers.append(((pieces[:, 0] <= truth) & (truth <= pieces[:, 1])).any())
        widths.append(found)
    medians = pd.DataFrame(widths[:COMPARED]).median()
    return {"reps": len(covers), "coverage": np.mean(covers), **medians}


def summarise(results):
    margin = 1.645 * np.sqrt(0.95 * 0.05 / results.reps)
    by = results.assign(low=results.coverage < 0.95 - margin).groupby("setting", sort=False)
    return by.agg(
        reps=("reps", "min"),
        mean=("coverage", "mean"),
        lowest=("coverage", "min"),
        significantly_low=("low", "sum"),
        to_known=("to_known", "median"),
        to_alone=("to_alone", "median"),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--reps", type=int, help="in place of each setting's own")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    given.out.mkdir(exist_ok=True)
    populations = {
        file.name.partition(".")[0]: pd.read_csv(file).dropna().astype({"t": int, "z": int})
        for file in given.files
    }
    rows = []
    for name in given.only:
        setting = SETTINGS[name]._replace(reps=given.reps or SETTINGS[name].reps)
        for source, population in populations.items():
            label = f"{source}; {name}"
            kept = given.out / f"{label}; {setting.reps}; {given.seed}.json"
            if not kept.exists():
                pd.Series(simulate(label, setting, population, given.seed)).to_json(kept)
            row = pd.read_json(kept, typ="series").fillna(np.inf).to_dict()
            rows.append({"setting": name, "population": source, **row})
    results = pd.DataFrame(rows).reindex(
        columns=["setting", "population", "reps", "coverage", *WIDTHS]
    )
    results["to_known"] = results.width / results.known
    results["to_alone"] = results.width / results.alone
    results["wald_to_alone"] = results.wald / results.wald_alone
    shown = results.drop(columns=WIDTHS)
    print(shown.set_index(["setting", "population"]).round(3).to_string())
    print(summarise(results).round(3).to_string())


if __name__ == "__main__":
    main()
