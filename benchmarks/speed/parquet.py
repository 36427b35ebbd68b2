"""From Parquet to a table of weighted means: time beside DuckDB, and the memory of a lazy read.

`python -m benchmarks.speed.parquet` times 20 million rows in each layout, and
`python -m benchmarks.speed.parquet memory 30e6 150e6` gives the peak memory at those sizes.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

IMPLICATES, CELLS, UNITS_AT_ONCE = 5, 1000, 1 << 20
UNUSED = 20
LAYOUTS = (
    *("stacked", "no ids", "by unit", "small row groups", "parts", "hive", "a file each", "wide"),
    *("unused columns", "text groups", "text ids", "unsorted ids", "shuffled"),
)
LAZY_LAYOUTS = ("stacked", "hive", "wide")


def runs(units, implicate):
    """The rows of one implicate, a run of units at a time."""
    for start in range(0, units, UNITS_AT_ONCE):
        count, shared = min(UNITS_AT_ONCE, units - start), np.random.default_rng([0, start])
        yield {
            "implicate": np.full(count, implicate),
            "id": np.arange(start, start + count),
            "g": shared.integers(0, CELLS, count),
            "w": shared.uniform(1, 5, count),
            "y": np.random.default_rng([implicate, start]).lognormal(10, 1, count),
        }


def write_file(path, tables):
    tables = map(pa.table, tables)
    first = next(tables)
    path.parent.mkdir(parents=True, exist_ok=True)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def without(name, columns):
    return {each: values for each, values in columns.items() if each != name}


def write(folder, layout, units):
    path, numbers = Path(folder, "release.parquet"), range(1, IMPLICATES + 1)
    stacked = (run for number in numbers for run in runs(units, number))
    if layout == "hive":
        for number in numbers:
            parts = (without("implicate", run) for run in runs(units, number))
            write_file(path / f"implicate={number}" / "part-0.parquet", parts)
    elif layout == "a file each":
        for number in numbers:
            parts = (without("implicate", run) for run in runs(units, number))
            write_file(path / f"imp{number}.parquet", parts)
    elif layout == "wide":
        write_file(path, map(side_by_side, zip(*(runs(units, k) for k in numbers), strict=True)))
    elif layout == "unused columns":
        write_file(path, (run | {f"x{k}": run["g"] + k for k in range(UNUSED)} for run in stacked))
    elif layout == "stacked" and units * IMPLICATES > 5e7:
        write_file(path, stacked)
    else:
        table = varied(pa.concat_tables(map(pa.table, stacked)), layout, units)
        if layout == "parts":
            for number, part in enumerate(np.array_split(np.arange(len(table)), 16)):
                write_file(path / f"part.{number}.parquet", [table.slice(part[0], len(part))])
        else:
            pq.write_table(table, path, 30_000 if layout == "small row groups" else None)
    return path


def varied(table, layout, units):
    rng, rows = np.random.default_rng(0), np.arange(len(table)).reshape(IMPLICATES, units)
    if layout in ("text ids", "text groups"):
        name = "id" if layout == "text ids" else "g"
        words = pc.utf8_lpad(table[name].cast(pa.string()), 9, "0")
        return table.drop_columns(name).append_column(name, words)
    if layout == "by unit":
        return table.take(rows.T.ravel())
    if layout == "unsorted ids":
        return table.take(rows[:, rng.permutation(units)].ravel())
    if layout == "shuffled":
        return table.take(rng.permutation(len(table)))
    return table.drop_columns("id") if layout == "no ids" else table


def side_by_side(each):
    shared = {name: each[0][name] for name in ("id", "g", "w")}
    return shared | {f"y{number}": run["y"] for number, run in enumerate(each, 1)}


def our_means(path, layout, chunks=False):
    import mixarray as mx

    wide = {"y": "y{implicate}"} if layout == "wide" else None
    data = mx.read(path, wide=wide, columns=["y", "g", "w"], rule="missing", chunks=chunks)
    return mx.tabulate(data, "mean(y)", by="g", design=mx.Design("w")).compute().estimate.values


def duckdb_means(path, layout):
    """It also takes the sums that the variance needs."""
    import duckdb

    names = [f"y{k}" for k in range(1, IMPLICATES + 1)] if layout == "wide" else ["y"]
    sums = ", ".join(f"sum(w*{y}), sum(w*w*{y}), sum(w*w*{y}*{y})" for y in names)
    keys = {"wide": "g", "a file each": "filename, g"}.get(layout, "implicate, g")
    files = path / "**" / "*.parquet" if path.is_dir() else path
    query = f"select sum(w), sum(w*w), {sums} from '{files}' group by {keys} order by {keys}"
    total, _, *moments = duckdb.sql(query).fetchnumpy().values()
    return (np.array(moments[::3]) / total).reshape(IMPLICATES, CELLS).mean(0)


def speed(rows=2e7, *layouts):
    from benchmarks.timing import best_time

    print(f"{float(rows):,.0f} rows in {IMPLICATES} implicates, {CELLS:,} cells")
    for layout in layouts or LAYOUTS:
        with tempfile.TemporaryDirectory() as folder:
            path = write(folder, layout, int(float(rows)) // IMPLICATES)
            ours, found = best_time(lambda p=path, each=layout: our_means(p, each), 3)
            theirs, expected = best_time(lambda p=path, each=layout: duckdb_means(p, each), 3)
        np.testing.assert_allclose(found.ravel(), expected, rtol=1e-9)
        print(f"  {layout:<18}{ours:7.2f} s  DuckDB {theirs:5.2f} s  {theirs / ours:.2f}×")


def memory(*sizes):
    """Writing and reading each have a process of their own, so that the peak is the reader's."""
    command = [sys.executable, "-m", "benchmarks.speed.parquet"]
    for rows in sizes or (3e7, 1.5e8):
        for layout in LAZY_LAYOUTS:
            with tempfile.TemporaryDirectory() as folder:
                units = str(int(float(rows)) // IMPLICATES)
                subprocess.run([*command, "write", folder, layout, units], check=True)
                print(f"  {float(rows):>13,.0f} rows, {layout:<8}", end="", flush=True)
                subprocess.run([*command, "lazily", folder, layout], check=True)


def lazily(folder, layout):
    import resource

    start = time.perf_counter()
    our_means(Path(folder, "release.parquet"), layout, "auto")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"{time.perf_counter() - start:7.1f} s with start-up, peak {peak / 1e9:.2f} GB")


def main(step="speed", *arguments):
    if step == "write":
        write(arguments[0], arguments[1], int(arguments[2]))
    else:
        {"speed": speed, "memory": memory, "lazily": lazily}[step](*arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
