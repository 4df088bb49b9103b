"""What ``format2_exercise.json`` holds. It is never made again."""

import diffmc as dm

MODEL = dm.BlackScholes(100, 0.2, 0.03)


def things():
    put, swap = dm.European(100, 1, "put"), dm.Swap(0.03, 0, 5)
    terms = {"monitoring": "continuous", "non_call": 1, "lag": 0.01}
    note = dm.Autocallable(100, [0.5, 1], 0.04, knock_in=0.7, **terms)
    hazard = dm.Piecewise([1, 5], [0.01, 0.02])
    return [
        dm.American(put, steps=50),
        dm.Bermudan(swap, [1, 2], notice=0.1),
        dm.Cancellable(note, [0.51], 1, by="issuer", notice=0.01, pilot=2048),
        dm.CVA(dm.Portfolio([swap, put]), [1, 2], hazard, 0.4, threshold=0.1, margin_period=0.04),
    ]


def made():
    fitted = dm.fit_exercise(MODEL, things()[2], key=0)
    return {
        "things": things(),
        "fitted": fitted,
        "price": dm.price(MODEL, fitted, key=0, paths=1024),
        "American": dm.fit_exercise(MODEL, dm.American(things()[0].product, steps=24), key=0),
        "profile": dm.exposure(MODEL, dm.European(100, 1), [0.25, 0.5], key=0, paths=1024),
    }
