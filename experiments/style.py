"""What the experiments' plots and tables share."""

from collections.abc import Sequence

import matplotlib

matplotlib.use("Agg")

from matplotlib import pyplot


def figure(rows: int = 1, columns: int = 1):
    size = 6.4 * columns**0.8, 3.9 * rows
    return pyplot.subplots(rows, columns, figsize=size, dpi=90, layout="constrained")


def three_digits(x: float) -> str:
    return f"{float(f'{x:.3g}'):,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
