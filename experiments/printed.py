"""The figures that the three papers print, for setting ours beside them.

- L. Capriotti, "Least Squares Importance Sampling for Libor Market Models", Tables 1-6.
- P. Glasserman, P. Heidelberger and P. Shahabuddin, "Importance Sampling in the
  Heath-Jarrow-Morton Framework", Journal of Derivatives (1999), Exhibits 7-13.
- L. Feng, "Monte Carlo simulation: variance reduction", lecture notes, University of Illinois.

In each table the columns before the bar define the problem, and those after it are variance ratios,
but for the path counts and the correlations.
"""

_TABLES = {
    "capriotti_table1": """
        sigma K  | lsis_mu lsis_mu_sigma rm   ghs
        0.1   30 | 104     1700          112  100
        0.1   50 | 7.8     15            7.8  7.8
        0.1   60 | 33.5    84            31   33.5
        0.3   30 | 16.4    51            16.8 14.8
        0.3   50 | 9.9     27            11   9.9
        0.3   60 | 15.6    35            15.2 14.2
    """,
    "capriotti_table2": """
        sigma K  | lsis_mu lsis_mu_sigma rm  ghs
        0.1   40 | 435     571           350 435
        0.1   50 | 8.8     25            9.6 9.1
        0.1   60 | 5.9     17            6.3 5.9
        0.3   30 | 41      69            38  40.8
        0.3   50 | 5.8     16.5          6.2 5.8
        0.3   60 | 4.9     13.9          4.8 4.4
    """,
    "capriotti_table3": """
        Tm  K     Nk | lsis lsis_strat
        1   0.04  1  | 11.4 1349
        1   0.055 1  | 13.3 2300
        1   0.07  1  | 20.2 4126
        2.5 0.04  1  | 14   1189
        2.5 0.055 1  | 15.5 897
        2.5 0.07  1  | 18.1 1831
        5   0.04  1  | 12.7 235.2
        5   0.06  1  | 12.5 237
        5   0.08  1  | 14.5 193.3
        7   0.04  1  | 7.9  40
        7   0.055 1  | 8.5  43.7
        7   0.07  1  | 8.5  40
    """,
    "capriotti_table4": """
        Tn   TM  K     Nk | lsis lsis_strat
        0.25 1   0.04  3  | 10.6 37.2
        0.25 1   0.055 3  | 9.7  19.8
        0.25 1   0.07  3  | 13.6 21.6
        0.25 2.5 0.04  3  | 16.2 40.3
        0.25 2.5 0.055 3  | 12   33.8
        0.25 2.5 0.07  3  | 15.7 47.3
        0.25 5   0.04  3  | 14.9 43.7
        0.25 5   0.055 3  | 14.5 46.7
        0.25 5   0.07  3  | 15.6 55
        0.25 7   0.04  3  | 13   42.6
        0.25 7   0.055 3  | 12.2 45.1
        0.25 7   0.07  3  | 12.6 55
    """,
    "capriotti_table5": """
        Tn  TM1 K     Nk | lsis lsis_strat
        0.5 1.5 0.04  3  | 6.8  35.2
        0.5 1.5 0.055 3  | 10.5 143
        0.5 1.5 0.07  3  | 21.2 209
        0.5 2.5 0.04  3  | 7    41.9
        0.5 2.5 0.055 3  | 9.8  149
        0.5 2.5 0.07  3  | 18.6 427
        0.5 5.5 0.04  3  | 6.8  50
        0.5 5.5 0.055 3  | 8.5  106
        0.5 5.5 0.07  3  | 12   148
        1   6   0.04  3  | 8    144
        1   6   0.055 3  | 8.6  165
        1   6   0.07  3  | 12.7 654
        2   7   0.04  3  | 9.2  70
        2   7   0.055 3  | 9.7  139
        2   7   0.09  3  | 13.9 140
        5   10  0.04  5  | 7.3  76
        5   10  0.055 5  | 7.4  72
        5   10  0.09  5  | 7.5  197
    """,
    "capriotti_table6": """
        Tm K    Nk | lsis lsis_mm
        1  0.04 1  | 2.8  5.8
        1  0.05 1  | 1.3  5.3
        1  0.06 1  | 1    3.9
        1  0.07 1  | 1.1  3.4
        5  0.04 1  | 2.8  8.7
        5  0.05 1  | 1.9  6.5
        5  0.06 1  | 1.5  4.9
        5  0.07 1  | 1.2  4
    """,
    "ghs_exhibit7": """
        T   K    | antithetic is  is_strat_mu is_strat_v1
        2.5 0.04 | 8          8.1 246         248
        2.5 0.07 | 1          16  510         444
        2.5 0.1  | 0.8        173 3067        2861
        5   0.04 | 4.2        8.1 188         211
        5   0.07 | 1.3        11  241         292
        5   0.1  | 1          27  475         512
        10  0.04 | 3.7        6.6 52          141
        10  0.07 | 1.4        7.8 70          185
        10  0.1  | 1.1        12  110         244
        15  0.04 | 3.6        5.3 15          67
        15  0.07 | 1.6        6   22          112
        15  0.1  | 1.2        8   31          158
    """,
    "ghs_exhibit8": """
        T0    T1  K    | antithetic is  is_strat_mu is_strat_v1
        0.25  2.5 0.04 | 2.1        5.3 20          19
        0.25  2.5 0.07 | 1.1        23  158         161
        0.25  2.5 0.1  | 1.1        285 1435        1384
        0.25  5   0.04 | 8          5.2 23          21
        0.25  5   0.07 | 1.2        13  54          48
        0.25  5   0.1  | 0.9        41  176         152
        0.25  10  0.04 | 5.3        4.9 15          14
        0.25  10  0.07 | 1.4        8.4 22          24
        0.25  10  0.1  | 1.1        16  39          40
        0.25  15  0.04 | 5.5        4   8.9         8.5
        0.25  15  0.07 | 1.5        5.5 8.4         8.3
        0.25  15  0.1  | 1.2        8.2 12          12
        5.25  10  0.04 | 4.2        6.2 51          43
        5.25  10  0.07 | 1.4        8.4 44          42
        5.25  10  0.1  | 1.1        15  43          41
        10.25 15  0.04 | 4.9        5.2 25          43
        10.25 15  0.07 | 1.6        6.2 36          38
        10.25 15  0.1  | 1.2        9   46          36
    """,
    "ghs_exhibit9": """
        TE T  C | antithetic is  is_strat_mu is_strat_v1
        1  5  5 | 1.2        12  218         231
        1  5  6 | 2.7        6.3 205         207
        1  10 5 | 1.1        18  284         311
        1  10 6 | 1.8        7.5 226         242
        2  5  5 | 1.3        9.9 187         172
        2  5  6 | 2.3        6.4 173         146
        2  10 5 | 1.2        13  232         222
        2  10 6 | 1.8        7.4 204         179
        5  5  5 | 1.4        8.4 141         163
        5  5  6 | 2          6.4 126         152
        5  10 5 | 1.3        11  183         205
        5  10 6 | 1.7        7.5 154         182
    """,
    "ghs_exhibit10": """
        TE  K | antithetic is  is_strat_mu is_strat_v1
        1   1 | 1.7        7.8 104         199
        1   2 | 1.1        29  355         419
        2.5 1 | 1.7        7.8 50          146
        2.5 2 | 1.2        15  126         165
        5   1 | 1.8        7.8 32          129
        5   2 | 1.2        12  60          118
    """,
    "ghs_exhibit11": """
        T K      J  | antithetic is  is_strat_mu is_strat_v1
        2 0.05   2  | 2.1        1.5 2.3         2.3
        2 0.05   4  | 3.2        3.8 4.8         4.5
        2 0.05   6  | 4.3        7.9 18          16
        2 0.05   8  | 3.4        6.2 37          34
        2 0.0532 2  | 1.9        1.7 2.4         1.6
        2 0.0532 4  | 2.7        4.3 9.3         5
        2 0.0532 6  | 2.4        8.3 48          37
        2 0.0532 8  | 1.9        7.7 47          38
        2 0.07   2  | 1.1        11  28          20
        2 0.07   4  | 1          26  150         144
        2 0.07   6  | 1          31  199         192
        2 0.07   8  | 1          30  170         176
        5 0.05   5  | 2.3        2   2.2         2.1
        5 0.05   10 | 3          3.8 4           3.4
        5 0.05   15 | 3.5        7.7 17          16
        5 0.05   20 | 2.7        6.5 33          29
        5 0.0564 5  | 2          1.8 2           1.8
        5 0.0564 10 | 2.4        4.5 6.5         5.6
        5 0.0564 15 | 2.1        8.2 25          35
        5 0.0564 20 | 1.7        8.2 37          34
        5 0.08   5  | 1.2        6   11          9.6
        5 0.08   10 | 1.2        15  74          66
        5 0.08   15 | 1.1        20  133         128
        5 0.08   20 | 1.1        19  105         88
    """,
    "ghs_exhibit12": """
        T   K    method    | optimization_paths hessian_paths is_strat_mu is_strat_v1
        2.5 0.07 Full      | 183                1459          510         444
        2.5 0.07 Linear(3) | 101                163           415         465
        2.5 0.07 Linear(4) | 123                289           417         467
        5   0.07 Full      | 480                6499          259         252
        5   0.07 Linear(3) | 107                163           282         278
        5   0.07 Linear(4) | 136                289           296         292
        10  0.07 Full      | 718                27379         70          185
        10  0.07 Linear(3) | 84                 163           64          111
        10  0.07 Linear(4) | 136                289           75          156
        15  0.07 Full      | 1257               62659         22          112
        15  0.07 Linear(3) | 95                 163           16          44
        15  0.07 Linear(4) | 118                289           18          74
        15  0.07 Linear(5) | 143                451           18          95
    """,
    "ghs_exhibit13": """
        T   K method    | optimization_paths hessian_paths is_strat_mu is_strat_v1
        2.5 2 Full      | 233                1801          126         165
        2.5 2 Linear(3) | 109                163           123         187
        2.5 2 Linear(4) | 138                289           120         184
        5   2 Full      | 442                7201          60          118
        5   2 Linear(3) | 98                 163           63          105
        5   2 Linear(4) | 136                289           65          109
    """,
    "feng_correlations": """
        payoff        control              K  m  | rho
        european_call S_T                  40 1  | 0.995
        european_call S_T                  50 1  | 0.895
        european_call S_T                  60 1  | 0.604
        asian_call    S_T                  50 13 | 0.79
        asian_call    european_call        50 13 | 0.85
        asian_call    geometric_asian_call 50 13 | 0.99
    """,
    "feng_knock_in": """
        L  K   | variance_ratio
        90 96  | 10
        85 96  | 477
        90 106 | 177
    """,
}

NAMES = tuple(_TABLES)


def as_number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def rows(table: str) -> list[tuple[dict, dict]]:
    """Each row's problem, and its printed figures."""
    header, *lines = (line.split("|") for line in _TABLES[table].strip().splitlines())

    def cells(names: str, values: str) -> dict:
        return dict(zip(names.split(), map(as_number, values.split()), strict=True))

    return [(cells(header[0], problem), cells(header[1], figures)) for problem, figures in lines]
