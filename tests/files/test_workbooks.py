import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

import hmvp_jax as hmvp

PRICES = (50 * (1 + hmvp.simulate_market(3, 80).returns).cumprod()).round(2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.slow
def test_a_far_cell_costs_no_memory(path):
    """Excel's Solver leaves such cells. Without the cap, a failure would take all the memory."""
    PRICES.to_excel(path, sheet_name="Prices")
    book = openpyxl.load_workbook(path)
    book.create_sheet("Workings")["A1"] = "Weights"
    book["Workings"]["XFD1048550"] = 1
    book["Workings"]["XFC1048551"] = "=A1"
    book.save(path)
    script = f"""
import resource, hmvp_jax
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
assert hmvp_jax.read_returns({str(path)!r}).shape == (79, 3)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_scattered_cells_are_refused_before_they_are_laid_out(path):
    book = openpyxl.Workbook()
    for k in range(1, 1100):
        book.active.cell(k, k, 1)
    book.save(path)
    with pytest.raises(hmvp.InputError, match="Too many cells among the filled ones of 'Sheet'"):
        hmvp.read_returns(path)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(path, state):
    with pd.ExcelWriter(path) as writer:
        PRICES.iloc[:30].to_excel(writer, sheet_name="old")
        PRICES.to_excel(writer, sheet_name="Sheet2")
        writer.book["old"].sheet_state, writer.book.active = state, 1
    assert len(hmvp.read_returns(path)) == 79
    assert len(hmvp.read_returns(path, sheet="old")) == 29


def test_an_error_names_the_sheets_own_row(path):
    prices = PRICES.astype(object)
    prices.iloc[9, 1] = "oops"
    prices.to_excel(path, startrow=100, startcol=7)
    with pytest.raises(hmvp.InputError, match="111"):
        hmvp.read_returns(path)
