"""The SCF Bulletin's tables: income and net worth by percentile group and age, 2019 to 2022.

The Federal Reserve Board publishes each year's summary extract at
https://www.federalreserve.gov/econres/scfindex.htm

    python examples/scf_bulletin.py FOLDER

The standard errors count imputation and weighting. The Board's own also need its replicate
weights: pass the two years' files as --replicates.
"""

import argparse
from pathlib import Path

import xarray as xr

import mixarray as mx

ESTIMANDS = {
    "median income": "median(INCOME / 1000)",
    "mean income": "mean(INCOME / 1000)",
    "median net worth": "median(NETWORTH / 1000)",
    "mean net worth": "mean(NETWORTH / 1000)",
}
GROUPS = {
    "fifth of usual income": "ntile(NORMINC, 5)",
    "quarter of net worth": "ntile(NETWORTH, 4)",
    "age": "cut(AGE, [35, 45, 55, 65, 75])",
}
INEQUALITY = {
    "Gini of income": "gini(INCOME)",
    "Gini of net worth": "gini(NETWORTH)",
    "top 1% share of net worth": "top_share(NETWORTH, 0.01)",
    "income, 90th over 10th percentile": "quantile(INCOME, 0.9) / quantile(INCOME, 0.1)",
}
CURVE = [f"lorenz(NETWORTH, {percent / 100})" for percent in (*range(5, 100, 5), 97, 99)]


def read(folder, year, prices):
    paths = [path for path in sorted(folder.iterdir()) if f"scfp{year}" in path.name.lower()]
    if not paths:
        raise SystemExit(f"{folder} has no file with SCFP{year} in its name.")
    dollars = ["INCOME", "NORMINC", "NETWORTH"]
    columns = [*dollars, "AGE", "WGT", "Y1"]
    scf = mx.read(paths[0], implicate="Y1 % 10", unit="YY1", columns=columns, rule="missing")
    return scf.assign(scf[dollars] * prices)


def main(folder, inflation, replicates):
    waves = {2019: read(folder, 2019, inflation), 2022: read(folder, 2022, 1)}
    # WGT is a fifth of a household's weight, so that the five stacked implicates add up.
    designs = [mx.Design.scf(path) for path in replicates] or [mx.Design("WGT * 5")] * 2

    def by_year(estimands, **options):
        pairs = zip(waves.items(), designs, strict=True)
        tables = {
            year: mx.tabulate(scf, estimands, design=d, **options) for (year, scf), d in pairs
        }
        return mx.combine(tables, "year", independent=True)

    tables = {
        name: by_year(ESTIMANDS, by={name: text}, margins=True) for name, text in GROUPS.items()
    }
    tables["inequality"] = by_year(INEQUALITY)
    for name, table in tables.items():
        change = mx.contrast(table, {"change": {2022: 1, 2019: -1}}, across="year")
        levels = {str(year): table.sel(year=year, drop=True) for year in waves}
        parts = levels | {"change": change.squeeze("year", drop=True)}
        form = ".3f" if name == "inequality" else ",.1f"
        cell = f"{{estimate:{form}}} ({{std_error:{form}}})"
        rows = table.estimate.isel(year=0).dims[::-1]
        print(mx.table(parts, rows=rows, columns="result", cell=cell), end="\n\n")
    print("Amounts are thousands of 2022 dollars.")

    mx.save(xr.DataTree.from_dict(tables), "bulletin.nc")
    mx.plot.lorenz(by_year(CURVE)).figure.savefig("lorenz.png", dpi=150)
    print("Wrote bulletin.nc and lorenz.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds the extracts SCFP2019 and SCFP2022")
    parser.add_argument(
        "--inflation",
        type=float,
        default=1.159,
        help="2022's prices over those of the 2019 extract; 1 if that is in 2022 dollars",
    )
    parser.add_argument("--replicates", nargs=2, default=[], help="the files of 2019 and 2022")
    main(**vars(parser.parse_args()))
