import zipfile

import numpy as np
import pandas as pd
import pytest

from diffmc.market import read
from diffmc.market.files import cells
from tests.helpers import market_file

pytestmark = pytest.mark.quick

HEADER = "expiry,strike,kind,implied_vol\n"
ROWS = "2026-03-20,950,put,0.255\n2026-04-03,1250.5,call,0.2\n"
CLEAN = pd.DataFrame(
    {
        "expiry": np.array(["2026-03-20", "2026-04-03"], "M8[D]"),
        "strike": [950, 1250.5],
        "kind": ["put", "call"],
        "implied_vol": [0.255, 0.2],
    }
)
PERCENT = ROWS.replace("0.255", "25.5").replace("0.2\n", "20\n")
EUROPEAN = "expiry;strike;kind;implied_vol\n20.03.2026;950;put;0,255\n03.04.2026;{};call;0,2\n"
FORMS = {
    "clean": HEADER + ROWS,
    "title": "Index options, close,,\n,,,\n" + HEADER + ROWS,
    "metadata": "Spot,1100.5\nAs of:,2026-01-30\n# Source: a, b, c, d\n\n" + HEADER + ROWS,
    "a table of metadata": "Index,Spot,Date,Desk\nABC,1100,2026-01-30,B\n\n" + HEADER + ROWS,
    "wide metadata": "Index,ABC,Spot,1100\n" + HEADER + ROWS + "From a, b, c, d, and e\n",
    "commented header": "# " + HEADER + ROWS,
    "in percent": HEADER.replace("vol", "vol (in %)") + PERCENT,
    "pct": HEADER.replace("vol", "vol_pct") + PERCENT,
    "spaces under a title": "Index options, close\n" + (HEADER + ROWS).replace(",", " "),
    "units": HEADER + "date,USD,,decimal\n" + ROWS,
    "units in percent": HEADER + ",(points),,%\n" + PERCENT,
    "percent in the name": "Expiry,Strike (USD),Kind,Implied Vol (%)\n" + PERCENT,
    "percent signs": HEADER + PERCENT.replace("5.5\n", "5.5%\n").replace("20\n", "20 %\n"),
    "two headers": "Contract,,,Market\n" + HEADER + ROWS,
    "two full headers": "Contract,Contract,Contract,Market\n" + HEADER + ROWS,
    "names": " Expiry ,STRIKE,Kind,impliedVol\n" + ROWS,
    "sep": "sep=|\n" + (HEADER + ROWS).replace(",", "|"),
    "tabs": (HEADER + ROWS).replace(",", "\t"),
    "spaces": (HEADER + ROWS).replace(",", "   "),
    "line ends": (HEADER + ROWS).replace("\n", ",\r") + ",,,,\r",
    "decimal commas": EUROPEAN.format("1250,5"),
    "thousands points": EUROPEAN.format("1.250,5"),
    "thousands spaces": EUROPEAN.format("1\u00a0250,5"),
    "thousands commas": HEADER + ROWS.replace("1250.5", '"$1,250.50"'),
    "month first": HEADER + ROWS.replace("2026-03-20", "3/20/26").replace("2026-04-03", "4/3/26"),
    "words": HEADER
    + ROWS.replace("2026-03-20", "20-Mar-26").replace("2026-04-03", '"April 3, 2026"'),
    "numbered dates": HEADER
    + ROWS.replace("2026-03-20", "20260320").replace("2026-04-03", "46115"),
    "pages and totals": HEADER + ROWS.replace("\n", "\n" + HEADER, 1) + "Total,2200.5,,\nThe end\n",
}


@pytest.fixture
def written(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "quotes.csv").write_bytes(text.encode(encoding))
        return tmp_path / "quotes.csv"

    return written


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_files_result(written, form):
    pd.testing.assert_frame_equal(read(written(FORMS[form])), CLEAN, check_exact=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(written, encoding):
    assert read(written("Données en €\n" + HEADER + ROWS, encoding)).equals(CLEAN)


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "quotes.xlsx") as book:
        pd.DataFrame([["Index options"]]).to_excel(book, sheet_name="cover", index=False)
        CLEAN.rename(columns=str.title).to_excel(
            book, sheet_name="a", startrow=2, startcol=1, index=False
        )
    pd.testing.assert_frame_equal(read(path), CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN[::-1].to_excel(book, sheet_name="b", index=False)
    with pytest.raises(ValueError, match=r"\['a', 'b'\]; choose one with sheet="):
        read(path)
    assert read(path, sheet="b").strike.tolist() == [1250.5, 950]


@pytest.mark.parametrize(
    ("text", "message", "settings", "expected"),
    [
        ("date,x\n03/04/2026,1\n", "column date.*dayfirst=", {"dayfirst": True}, "2026-04-03"),
        ("date,x\n13/04/2026,1\n04/14/2026,1\n", "dayfirst=", {"dayfirst": True}, "2026-04-13"),
        ("strike;x\n1.250;1\n", "column strike.*decimal=", {"decimal": ","}, "1250.0"),
        ('strike,x\n"1,250",1\n', "column strike.*decimal=", {"decimal": "."}, "1250.0"),
        ("y,x\n4.2,1\n4.1%,1\n", "column y.*units=", {"units": {"y": "%"}}, "0.042"),
        ("Vol,x\n25.5,1\n", "column vol.*units=", {"units": {"Vol": "%"}}, "0.255"),
        ("par rate,x\n250,1\n", "column par_rate.*units=", {"units": {"par_rate": "bp"}}, "0.025"),
    ],
)
def test_what_is_ambiguous_names_the_column_and_the_keyword(
    written, text, message, settings, expected
):
    with pytest.raises(ValueError, match=message):
        read(written(text))
    assert str(read(written(text), **settings).iloc[0, 0]).startswith(expected)


def test_odd_cells_are_kept_as_they_are(written):
    found = read(written("tenor,rate\nON,0.01\n1Y,about 2\n2Y,#N/A\n3Y,(0.5%)\n4Y,−1e-3\n5Y,\n"))
    assert found.rate.tolist() == [0.01, "about 2", None, -0.005, -0.001, None]
    matrix = read(written("Vols\nexpiry,90,92.5\n0.5,0.2,0.19\n"))
    assert matrix.to_dict("list") == {"expiry": [0.5], "90": [0.2], "92.5": [0.19]}
    grouped = read(written(",Calls,,Puts,\nStrike,Bid,Ask,Bid,Ask\n100,1,2,3,4\n"))
    assert list(grouped) == ["strike", "calls_bid", "calls_ask", "puts_bid", "puts_ask"]


@pytest.mark.parametrize(
    "text",
    [
        "trade,strike,size\nNote A,1.0,5.0\nAverage call,1.0,4.0\n#1,3.0,3.0\nTotal SE,1.0,1.0\n",
        "ticker,currency,spot\nA,USD,halted\nB,USD,400.0\nC,USD,150.0\n",
        "name,desk\nA,rates\nB,credit\n",
        "settlement,last_trade,trade_size\n42150.5,41000.0,30000.0\n",
        "expiry,-50,0,50\n1.0,0.2,0.3,0.4\n",
        "strike,2026-03-20,2026-06-19\n90.0,0.2,0.3\n",
    ],
)
def test_rows_and_names_that_only_look_special(written, text):
    assert read(written(text)).to_csv(index=False, lineterminator="\n") == text


def test_what_pandas_writes(written, tmp_path):
    assert read(written(CLEAN.set_index("expiry").strike.rename(None).to_csv())).shape == (2, 2)
    assert (
        str(read(written("date,x\n01.02.2026,1\n"), dayfirst=False).date[0].date()) == "2026-01-02"
    )
    table = CLEAN.assign(expiry=CLEAN.expiry[0])
    with pd.ExcelWriter(path := tmp_path / "quotes.xlsx") as book:
        named = table.rename(columns={"implied_vol": "Implied Vol (%)"})
        named.set_index(["expiry", "strike"]).to_excel(book)
        for cell in book.sheets["Sheet1"]["D"]:
            cell.number_format = "0.0%"
    pd.testing.assert_frame_equal(read(path), table, check_dtype=False)


def test_faults_and_limits(written, tmp_path, monkeypatch):
    for text, message in [
        ("", "it is empty"),
        (ROWS, "no header before the row 2026-03-20"),
        (HEADER, "no rows below its header"),
        (HEADER + ROWS + ROWS.replace("1250", "1,250"), "a row has 5 cells"),
        (HEADER + ROWS.replace("put", '"put'), "quotation mark is not closed"),
        ("PK\x03\x04 cut short", "cannot be read as an Excel workbook"),
        ("\x01\x02\x03" * 50, "neither text nor"),
    ]:
        with pytest.raises(ValueError, match=r"quotes\.csv: .*" + message):
            read(written(text))
    with written("").open("wb") as file:
        file.truncate(cells.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        read(tmp_path / "quotes.csv")
    monkeypatch.setattr(cells, "_MOST_UNZIPPED", 100)
    with zipfile.ZipFile(tmp_path / "quotes.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet", "0" * 101)
    with pytest.raises(ValueError, match="unzips to 101 bytes"):
        read(tmp_path / "quotes.xlsx")


def test_the_cboes_older_download():
    tidy, raw = (read(market_file(f"spx_2011-01-24_{name}")) for name in ("chain", "cboe"))
    keys = ["expiry", "strike", "kind"]
    tidy, raw = (x[tidy.columns].sort_values(keys, ignore_index=True) for x in (tidy, raw))
    pd.testing.assert_frame_equal(raw, tidy)


def test_the_cboes_newer_download(written):
    side = "Last Sale,Net,Bid,Ask,Volume,IV,Open Interest"
    found = read(
        written(
            "\nAN INDEX,Last: 1100.5,Change: -3\n"
            '"Date: January 30, 2026 at 4:15 PM EST",Bid: 1,Ask: 2\n'
            f"Expiration Date,Calls,{side},Strike,Puts,{side}\n"
            "Fri Mar 20 2026,ABCW260320C00950000,0,0,160,162,0,0.25,7,950.00,"
            "ABCW260320P00950000,4,0.1,4.1,4.3,12,0.25,90\n"
        )
    )
    assert found[["strike", "kind", "bid", "ask", "root"]].to_numpy().tolist() == [
        [950, "call", 160, 162, "ABCW"],
        [950, "put", 4.1, 4.3, "ABCW"],
    ]
    assert (found.expiry == "2026-03-20").all()
