"""Times FinancePy's QE scheme for each line of input. It runs in FinancePy's own environment."""

import contextlib
import json
import sys
import time

with contextlib.redirect_stdout(sys.stderr):  # its banner
    from financepy.models.heston import Heston, HestonNumericalSchemeTypes
    from financepy.products.equity.equity_vanilla_option import EquityVanillaOption
    from financepy.utils.date import Date
    from financepy.utils.global_types import OptionTypes

today = Date(1, 1, 2025)
for line in sys.stdin:
    spot, strike, rate, paths, steps, *variance = json.loads(line)
    call = EquityVanillaOption(today.add_years(1), strike, OptionTypes.EUROPEAN_CALL)
    start = time.perf_counter()
    Heston(*variance).value_mc(
        today, call, spot, rate, 0.0, paths, steps, 1, HestonNumericalSchemeTypes.QUADEXP
    )
    print((time.perf_counter() - start) / paths, flush=True)
