"""A PISA report: means, percentiles, gender gaps and proficiency levels by country.

The OECD publishes the student questionnaire file, for SPSS and for SAS, at
https://www.oecd.org/en/data/datasets/pisa-2018-database.html

    python examples/pisa_report.py CY07_MSU_STU_QQQ.sav
"""

import argparse
from pathlib import Path

import mixarray as mx

# Each plausible value is ranked, and held against the levels, apart. They are never averaged first.
LEVELS = "[357.77, 420.07, 482.38, 544.68, 606.99, 669.30], ['below 1', 1, 2, 3, 4, 5, 6]"
ESTIMANDS = {
    "mean": "mean(math)",
    "percentile": "quantile(math, [0.1, 0.25, 0.5, 0.75, 0.9])",
    "90th less 10th": "quantile(math, 0.9) - quantile(math, 0.1)",
    "boys less girls": "mean(math, where=st004d01t == 2) - mean(math, where=st004d01t == 1)",
    "% at level": f"100 * share(cut(math, {LEVELS}))",
}


def main(path):
    path = path / "pisa2018.csv.gz" if path.is_dir() else path
    columns = ["math", "cnt", "st004d01t", "w_fst*"]
    pisa = mx.read(path, wide={"math": "pv{implicate}math"}, columns=columns, rule="missing")
    table = mx.tabulate(pisa, ESTIMANDS, by={"country": "cnt"}, design=mx.Design.pisa())
    table = table.sortby(-table.estimate.sel(estimand="mean", drop=True))

    # Countries are independent samples, and each has the same weight in the average.
    equally = {"average": dict.fromkeys(table.country.values, 1 / table.sizes["country"])}
    average = mx.contrast(table, equally, across="country", independent=True)
    report = mx.combine([table, average], "country")
    cell = "{estimate:.1f} ({std_error:.1f})"
    print(mx.table(report, rows="estimand", columns="country", cell=cell), end="\n\n")

    gaps = mx.compare(table.sel(estimand="mean"), "country", to="average", independent=True)
    for side, differs in {"Above": gaps.lower > 0, "Below": gaps.upper < 0}.items():
        print(f"{side} the average:", ", ".join(map(str, table.country.values[differs])) or "none")

    mx.export(table, "pisa.csv")
    mx.plot.estimates(table.sel(estimand=["mean", "boys less girls"]))[0].figure.savefig("pisa.png")
    print("Wrote pisa.csv and pisa.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "path", type=Path, help="the student file, or a folder with pisa2018.csv.gz"
    )
    main(**vars(parser.parse_args()))
