"""A Bermudan put on 50 dates against QuantLib's simulation: true error and time, on one core."""

import argparse
import time

import numpy as np

import diffmc as dm
from experiments import peers
from experiments.style import markdown, three_digits
from experiments.timing import machine, pin_to_one_core, seconds

TRUE = 4.4778  # by backward quadrature; Longstaff and Schwartz (2001) print 4.478


def curve(price, sizes, keys: int) -> list[tuple[int, float, float]]:
    """Paths, warm CPU time and root-mean-square error, bias and the fit included."""
    points = []
    for paths in sizes:
        errors, times = [], []
        for key in range(keys):
            start = time.process_time()
            errors.append(price(paths, key) - TRUE)
            times.append(time.process_time() - start)
        points.append((paths, min(times), float(np.sqrt(np.mean(np.square(errors))))))
    return points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=24)
    keys = parser.parse_args().keys
    pin_to_one_core()
    dm.setup()
    model = dm.BlackScholes(36, 0.2, 0.06)
    put = dm.European(40, 1, "put")
    dates = np.arange(1, 51) / 50

    def ours(paths, key):
        option = dm.Bermudan(put, dates, pilot=max(paths // 4, 4096))
        return float(dm.price(model, option, key=key, paths=paths))

    def quantlibs(paths, key):
        return peers.quantlib_bermudan(model, dm.Bermudan(put, dates), paths, paths // 4, key)

    cold = seconds(lambda: ours(2**14, 0))
    sides = {
        "diffmc": curve(ours, [2**13, 2**14, 2**16], keys),
        "QuantLib": curve(quantlibs, [2**14, 2**16, 2**18], keys),
    }
    rows = [
        [name, f"{paths:,}", three_digits(1e3 * took), f"{error:.4f}"]
        for name, points in sides.items()
        for paths, took, error in points
    ]
    print(machine(), markdown(["", "Paths", "ms", "Error"], rows), sep="\n")
    print(f"diffmc's first call: {cold:.1f} s")

    def time_to(points, error):
        _, times, errors = np.log(points).T
        return np.exp(np.polyval(np.polyfit(errors, times, 1), np.log(error)))

    for error in 0.01, 0.005:
        ratio = time_to(sides["QuantLib"], error) / time_to(sides["diffmc"], error)
        print(f"To {error}, by a power law through each side's points: {ratio:.1f} times sooner")


if __name__ == "__main__":
    main()
