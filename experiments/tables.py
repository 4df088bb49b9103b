"""Regenerate the papers' tables and figures, with our figures beside the printed ones."""

import argparse
import csv
import itertools
import math
import sys
from pathlib import Path

from diffmc.core.tables import format_with_error
from experiments import printed
from experiments.figures import FIGURES
from experiments.ratios import Figures, measure
from experiments.style import markdown, three_digits
from experiments.workers import run_all

HEADINGS = {
    "lsis_mu": "LSIS shift",
    "lsis_mu_sigma": "LSIS shift, scale",
    "rm": "Robbins-Monro",
    "ghs": "GHS",
    "lsis": "LSIS",
    "lsis_strat": "LSIS, strata",
    "lsis_mm": "LSIS mixture",
    "antithetic": "Antithetic",
    "is": "Shift",
    "is_strat_mu": "Strata on drift",
    "is_strat_v1": "Strata on eigenvector",
    "optimization_paths": "Paths to find the shift",
    "hessian_paths": "Paths for the Hessian",
    "rho": "Correlation",
    "variance_ratio": "Two-phase tilt",
}
MARK = "†"
_DATE_COLUMNS = ("T", "T0", "T1", "TE", "Tm", "Tn", "TM", "TM1")


def groups(table: str) -> list[list[tuple[dict, dict]]]:
    """Runs of rows with the same dates."""
    runs = itertools.groupby(printed.rows(table), lambda r: [r[0].get(c) for c in _DATE_COLUMNS])
    return [list(run) for _, run in runs]


def title(table: str) -> str:
    author, name = table.split("_", 1)
    number = name.lstrip("tablexhi") if name[-1].isdigit() else ""
    words = f"{name.removesuffix(number).title()} {number}" if number else name.replace("_", "-")
    return f"{'GHS' if author == 'ghs' else author.title()}, {words}"


def differs(name: str, ours: float, theirs: float) -> bool:
    """By more than 25%. Counts of paths are not expected to agree."""
    return not name.endswith("paths") and not abs(ours / theirs - 1) <= 0.25


def render(table: str, rows: list[tuple[dict, dict, Figures]]) -> str:
    def cells(problem: dict, theirs: dict, ours: Figures) -> list[str]:
        terms = [x if isinstance(x, str) else f"{x:g}" for x in problem.values()]
        figures = ((name, ours.figures[name], x) for name, x in theirs.items())
        pairs = [f"{three_digits(a)} ({b:,g})" + MARK * differs(n, a, b) for n, a, b in figures]
        return [*terms, " ± ".join(format_with_error(ours.price, ours.stderr)), *pairs]

    header = [*rows[0][0], "Price", *(HEADINGS[name] for name in rows[0][1])]
    return f"## {title(table)}\n\n{markdown(header, [cells(*row) for row in rows])}\n"


def against_print(tables: dict[str, list[tuple[dict, dict, Figures]]]) -> str:
    """How many figures differ from the printed ones, and in which columns."""
    lines, total, marked = [], 0, 0
    for table, rows in tables.items():
        for name in (name for name in rows[0][1] if not name.endswith("paths")):
            pairs = [(ours.figures[name], theirs[name]) for _, theirs, ours in rows]
            far, ratios = sum(differs(name, *pair) for pair in pairs), [a / b for a, b in pairs]
            total, marked = total + len(pairs), marked + far
            if far:
                extremes = f"{three_digits(min(ratios))} to {three_digits(max(ratios))}"
                lines.append([title(table), HEADINGS[name], f"{far} of {len(pairs)}", extremes])
    columns = markdown(["Table", "Column", "Marked", "Ours over the printed"], lines)
    return f"{marked} of {total} figures differ from print by more than 25%.\n\n{columns}\n"


def disagreements(table: str, rows: list[tuple[dict, dict, Figures]], folder: Path):
    """Against a second implementation: prices beyond 4 standard errors, ratios beyond 25%."""
    with (folder / f"{table}.csv").open(encoding="utf-8-sig", newline="") as file:
        checks = [{k: printed.as_number(v) for k, v in row.items()} for row in csv.DictReader(file)]
    for problem, _, ours in rows:
        (check,) = (row for row in checks if problem.items() <= row.items())
        miss = (ours.price - check["check_price"]) / math.hypot(
            ours.stderr, check["check_price_stderr"]
        )
        yield not abs(miss) <= 4, f"{table} {problem}: the price is {miss:+.1f} standard errors off"
        for name, figure in ours.figures.items():
            if not name.endswith("paths"):
                other = check[f"check_{name}"]
                message = f"{table} {problem}: {name} is {figure / other:.2f} × the check"
                yield differs(name, figure, other), message


def checked(tables: dict[str, list], folder: Path) -> int:
    """Print what disagrees with the check. The exit status is 1 if anything does."""
    found = [x for item in tables.items() for x in disagreements(*item, folder)]
    misses = [message for missed, message in found if missed]
    print(*misses, f"{len(misses)} of {len(found)} figures disagree with the check", sep="\n")
    return int(bool(misses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    everything = [*printed.NAMES, *FIGURES]
    parser.add_argument("--only", nargs="+", choices=everything, default=everything, metavar="NAME",
                        help=f"any of {', '.join(everything)}")  # fmt: skip
    parser.add_argument("--quick", action="store_true", help="the first rows, on fewer paths")
    parser.add_argument("--out", type=Path, default=Path("build/tables"))
    parser.add_argument("--check", type=Path, help="a folder of CSV files with check_* columns")
    options = parser.parse_args()
    if options.check and not options.check.is_dir():
        parser.error(f"--check must be a folder; got {options.check}")
    options.out.mkdir(parents=True, exist_ok=True)

    paths = 20_000 if options.quick else 200_000
    work = [
        (table, group[:2] if options.quick else group)
        for table in printed.NAMES
        if table in options.only
        for group in groups(table)[: 1 if options.quick else None]
    ]
    plots = [(job, options.out) for name, job in FIGURES.items() if name in options.only]
    jobs = [(measure, table, [row for row, _ in group], paths) for table, group in work]
    results = run_all(plots + jobs, "tables")[len(plots) :]

    tables: dict[str, list] = {}
    for (table, group), ours in zip(work, results, strict=True):
        tables.setdefault(table, []).extend((*row, x) for row, x in zip(group, ours, strict=True))
    text = "\n".join([*(render(*item) for item in tables.items()), against_print(tables)])
    (options.out / "tables.md").write_text(text, encoding="utf-8")
    print(f"Ours, with the printed figure in brackets. Saved in {options.out}.\n\n{text}")
    if options.check:
        sys.exit(checked(tables, options.check))


if __name__ == "__main__":
    main()
