"""Coverage and width of each interval on real data, resampled with known misreporting.

    python -m benchmarks.effect_coverage OUT FILE... [--part real|designs] [--only INTERVAL...]

Each FILE is a population with the columns y, t, z and its controls. The recorded t counts as true,
so the truth is the population's 2SLS coefficient. Finished settings are kept in the folder OUT.
"""

import argparse
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mcjax

RATES = [(0.0, 0.0), (0.05, 0.2)]
LARGE, LARGE_SAMPLES = 20_000, (15_000, 40_000, 80_000)  # others are resampled at their own size
REFERENCE = "conditional, inequalities"
INTERVALS = {
    "effect": (1000, mcjax.effect),
    "effect, weak": (200, partial(mcjax.effect, assume="weak")),
    "effect, constant_rates": (1000, partial(mcjax.effect, assume="constant_rates")),
    REFERENCE: (200, partial(mcjax.robust_ci, method="conditional", moments="inequalities")),
    "conditional": (200, partial(mcjax.robust_ci, method="conditional")),
    "bonferroni, inequalities": (200, partial(mcjax.robust_ci, moments="inequalities")),
    "bonferroni": (200, mcjax.robust_ci),
    "ura_bounds": (200, mcjax.ura_bounds),
}


def two_stage(population, controls, instruments):
    y, t = population.y.to_numpy(), population.t.to_numpy()
    x = np.column_stack([np.ones(len(y)), population[controls]])
    first = np.column_stack([x, instruments])
    fitted = first @ np.linalg.lstsq(first, t)[0]
    return np.linalg.lstsq(np.column_stack([fitted, x]), y)[0][0]


def misreported(sample, rates, rng):
    flipped = rng.random(len(sample)) < np.where(sample.t, rates[1], rates[0])
    return sample.assign(t=sample.t ^ flipped)


def resampled(population, n, rng):
    return population.take(rng.integers(len(population), size=n)).reset_index(drop=True)


def setting(population, n, controls=(), draw=resampled, **options):
    truth = two_stage(population, list(controls), pd.get_dummies(population.z).iloc[:, 1:])
    formula = f"y ~ {' + '.join([*controls, '[t ~ z]'])}"
    return formula, options, truth, partial(draw, population, n)


def real_settings(name, population):
    controls = [column for column in population if column not in ("y", "t", "z")]
    for n in LARGE_SAMPLES if len(population) > LARGE else [len(population)]:
        yield f"{name}, n={n}, plain", setting(population, n)
        yield f"{name}, n={n}, controls", setting(population, n, controls)


def oversampled(population, n, rng):
    """Rows with a high outcome are three times as likely to be drawn, and chances vary besides."""
    chance = np.where(population.y > population.y.median(), 3.0, 1.0)
    chance *= np.random.default_rng(0).lognormal(0, 0.5, len(chance))
    rows = rng.choice(len(population), n, p=chance / chance.sum())
    return population.take(rows).assign(w=1 / chance[rows]).reset_index(drop=True)


def clustered(population, n, rng):
    """60 clusters, each with one value of z and a shock to y."""
    z = population.z.to_numpy()
    arms = [np.flatnonzero(z == value) for value in (0, 1)]
    rows = np.concatenate([rng.choice(arms[k], n // 60) for k in rng.choice(z, 60)])
    sample = population.take(rows).reset_index(drop=True).assign(g=np.arange(60).repeat(n // 60))
    return sample.assign(y=sample.y + 0.2 * population.y.std() * rng.normal(size=60)[sample.g])


def design_settings(name, population):
    n, rng = min(len(population), 3000), np.random.default_rng(1)
    y, t, z = population.y, population.t, population.z
    yield f"{name}, weights", setting(population, n, draw=oversampled, weights="w")
    yield f"{name}, clusters", setting(population, n, draw=clustered, cluster="g")
    # At a third value of z, the untreated with high outcomes take the treatment, and gain much.
    joins = (t == 0) & (y > y.median()) & (rng.random(len(y)) < 0.7)
    third = population.assign(t=t | joins, y=y + y.std() * joins, z=2)[z == 1]
    yield f"{name}, three values", setting(pd.concat([population, third], ignore_index=True), n)
    # Some rows have their z reversed, until F averages about 3.
    kept = min(1.0, np.sqrt(2.5 / n) / abs(np.corrcoef(t, z)[0, 1]))
    copies = pd.concat([population] * max(1, 200_000 // len(y)), ignore_index=True)
    weak = copies.z.where(rng.random(len(copies)) < kept, rng.permutation(copies.z))
    yield f"{name}, F near 3", setting(copies.assign(z=weak), n)
    yield f"{name}, zero", setting(population.assign(y=y - y.groupby(z).transform("mean")), n)
    # Under full compliance the truth is the bound nearer zero, under every assumption.
    yield f"{name}, inner bound", setting(population.assign(t=z, y=y + y.std() * z), n)


def simulate(label, found, rates, interval):
    (formula, options, truth, draw), (reps, method) = found, INTERVALS[interval]
    covers, widths = [], []
    for rep in range(reps):
        rng = np.random.default_rng([zlib.crc32(label.encode()), rep])
        try:
            beta = method(formula, misreported(draw(rng), rates, rng), **options).beta
        except mcjax.DataError:
            continue
        covers.append(truth in beta)
        widths.append(beta.width)
    shared = widths[: INTERVALS[REFERENCE][0]]  # widths are compared on the same samples
    return {"reps": len(covers), "coverage": np.mean(covers), "width": np.median(shared)}


def summarise(results):
    reference = results[results.interval == REFERENCE].set_index("setting").width
    ratio = results.width / results.setting.map(reference.where(reference < np.inf))
    margin = 1.645 * np.sqrt(0.95 * 0.05 / results.reps)
    by = results.assign(ratio=ratio, low=results.coverage < 0.95 - margin).groupby("interval")
    return by.agg(
        settings=("setting", "size"),
        mean=("coverage", "mean"),
        lowest=("coverage", "min"),
        significantly_low=("low", "sum"),
        under_90=("coverage", lambda x: (x < 0.9).sum()),
        width=("ratio", lambda x: np.exp(np.log(x[(x > 0) & (x < np.inf)]).mean())),
        widest=("ratio", "max"),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--part", choices=("real", "designs"), default="real")
    parser.add_argument("--only", nargs="+", choices=INTERVALS, default=list(INTERVALS))
    given = parser.parse_args()
    given.out.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", mcjax.McjaxWarning)
    settings, rows = real_settings if given.part == "real" else design_settings, []
    for file in given.files:
        population = pd.read_csv(file).dropna().astype({"t": int, "z": int})
        for name, found in settings(file.name.partition(".")[0], population):
            for rates in RATES:
                for interval in given.only:
                    label = f"{name}, {rates}"
                    kept = given.out / f"{label}; {interval}.json"
                    if not kept.exists():
                        pd.Series(simulate(label, found, rates, interval)).to_json(kept)
                    row = pd.read_json(kept, typ="series").fillna(np.inf).to_dict()
                    rows.append({"setting": label, "interval": interval, **row})
    results = pd.DataFrame(rows)
    print(results.pivot(index="setting", columns="interval").round(3).to_string())
    print(summarise(results).round(3).to_string())


if __name__ == "__main__":
    main()
