"""Recompute the tables of Sreenivasan's thesis (2012), and show which printed cells differ and why.

python sweeps/published_tables.py [--cells] [TABLE ...]
"""

import argparse
import csv
from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

import qjax

PROCESSES = ("arrivals", "service")


@dataclass
class Cell:
    table: str
    model: str
    parameters: str
    measure: str
    printed: str
    computed: float = np.nan

    @property
    def params(self) -> dict[str, str]:
        return dict(assignment.split("=") for assignment in self.parameters.split())

    @property
    def reproduced(self) -> bool:
        """To one unit in the last printed place."""
        return abs(self.computed - float(self.printed)) <= 10.0 ** int(Decimal(self.printed).as_tuple().exponent)


def read_cells() -> list[Cell]:
    with Path(__file__).with_suffix(".csv").open(newline="", encoding="utf-8") as file:
        return [Cell(*row) for row in list(csv.reader(file))[1:]]


def compute(cells: list[Cell]) -> None:
    """One batched solve for each model with its processes."""
    groups = defaultdict(list)
    for cell in cells:
        groups[cell.model, *map(cell.params.get, PROCESSES)].append(cell)
    for (model, *_), group in groups.items():
        params = {
            name: first if name in PROCESSES else np.array([float(cell.params[name]) for cell in group])
            for name, first in group[0].params.items()
        }
        measures = qjax.solve(model, sorted({cell.measure for cell in group}), **params).measures
        for row, cell in enumerate(group):
            cell.computed = float(np.asarray(measures[cell.measure])[row])


def reason(cell: Cell) -> str:
    """Why a cell that is not reproduced differs, as far as that is known."""
    chapter, params = cell.table[0], cell.params
    if chapter == "2" and cell.measure == "mean_wait":
        return "contradicts the table's other columns by Little's law"
    if chapter == "3" and cell.measure in ("p_slow", "p_normal"):
        return "the printed shares of time break the balance of flow"
    if chapter == "3" and cell.measure == "mean_in_system":
        return "a column of means that is impossible at light load"
    if chapter == "3":
        return "busy-period and waiting columns, in tables that contradict themselves"
    if chapter == "5" and (params["arrivals"], params["beta"]) == ("MPA", "3"):
        return "over four times too small, very near instability"
    if chapter == "5" and (params["arrivals"], params["service"]) == ("MNA", "HES"):
        return "about 0.77 too small; cause unknown"
    if chapter == "7":
        return "varies with eta, which cannot affect waiting"
    return "an isolated cell, probably a misprint"


def main() -> None:
    cells = read_cells()
    tables = list(dict.fromkeys(cell.table for cell in cells))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}; by default, all")
    parser.add_argument("--cells", action="store_true", help="list every cell that differs")
    options = parser.parse_args()
    for table in set(options.tables) - set(tables):
        parser.error(f"there is no table {table}; choose from {', '.join(tables)}")

    cells = [cell for cell in cells if cell.table in (options.tables or tables)]
    for table in dict.fromkeys(cell.table for cell in cells):
        own = [cell for cell in cells if cell.table == table]
        compute(own)
        differing = [cell for cell in own if not cell.reproduced]
        print(f"Table {table}, {own[0].model}: {len(own) - len(differing)} of {len(own)} reproduced", flush=True)
        for why, count in Counter(map(reason, differing)).items():
            print(f"  {count:3} {'differ' if count > 1 else 'differs'}: {why}")
            for cell in [cell for cell in differing if reason(cell) == why][: None if options.cells else 1]:
                print(f"      {cell.measure} at {cell.parameters}: printed {cell.printed}, is {cell.computed:.7g}")
    print(f"{sum(cell.reproduced for cell in cells):,} of {len(cells):,} cells reproduced")


if __name__ == "__main__":
    main()
