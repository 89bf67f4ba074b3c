"""Data as users hold it: the same answer as clean data, or an error that says what to do."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import euler, fails_base_check, log_var, macro

import tiltcore as tc
from tiltcore.data.frame import Frame
from tiltcore.data.sample import align
from tiltcore.language.syntax import Column

# Exactly representable in float32
CLEAN = (macro() * 2**16).round() / 2**16
DATES = CLEAN.index.to_timestamp()


def loglike(data, **options):
    return tc.TiltedLikelihood(euler(), data, log_var(), integration=tc.Quadrature(6), **options).loglike()


def pairs(index, missing="raise"):
    sample = align(
        Frame(pd.DataFrame({"x": np.arange(len(index))}, index=index)), [Column("x"), Column("x", 1)], missing
    )
    return list(zip(*sample.columns.values(), strict=True))


def read_only(values):
    values = np.repeat(values, 2)[::2]
    values.flags.writeable = False
    return values


FORMS = {
    "float32": CLEAN.astype("float32"),
    "nullable": CLEAN.astype("Float64"),
    "objects": CLEAN.astype(object),
    "decimals": CLEAN.map(Decimal),
    "categories": CLEAN.astype("category"),
    "fortran": pd.DataFrame(np.asfortranarray(CLEAN), columns=["c", "R"]),
    "strided and read-only": {name: read_only(CLEAN[name].to_numpy()) for name in CLEAN},
    "lists": CLEAN.to_dict("list"),
    "series": dict(CLEAN),
    "unused entries": {**CLEAN.to_dict("list"), "title": "US", "weights": np.eye(3), "ragged": [[1], [1, 2]]},
    "column vectors": {name: CLEAN[[name]].to_numpy() for name in CLEAN},
    "records": CLEAN.to_records(index=False),
    "masked": {name: np.ma.masked_equal([-9, *CLEAN[name]], -9) for name in CLEAN},
    "polars": pl.DataFrame(CLEAN.to_dict("list")),
    "polars with dates and nulls": pl.DataFrame({"date": DATES.date.tolist(), **CLEAN.to_dict("list"), "x": None}),
    "first days": CLEAN.set_axis(DATES),
    "last business days": CLEAN.set_axis(pd.date_range("1959-06", periods=len(CLEAN), freq="BQE", tz="US/Eastern")),
    "text dates": CLEAN.set_axis(CLEAN.index.astype(str)),
    "fractional years": CLEAN.set_axis(1959.25 + np.arange(len(CLEAN)) / 4),
    "missing at the ends": CLEAN.reindex(pd.period_range("1958Q1", "2011Q1", freq="Q")).astype("Float64"),
    "unused rubbish": pd.concat([CLEAN.assign(note="n/a", z=np.inf), CLEAN.assign(z=1)[["z"]]], axis=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_answer_as_clean_data(form):
    assert loglike(FORMS[form]) == loglike(CLEAN)


def test_integers_and_booleans():
    sample = align(Frame({"n": [1, 2, 3], "b": [True, False, True]}), [Column("n"), Column("b")])
    np.testing.assert_array_equal(list(sample.columns.values()), [[1, 2, 3], [1, 0, 1]])


def test_the_callers_data_is_neither_changed_nor_shared():
    data = {name: CLEAN[name].to_numpy().copy() for name in CLEAN}
    likelihood = tc.TiltedLikelihood(euler(), data, log_var())
    before = likelihood.loglike()
    np.testing.assert_array_equal(data["c"], CLEAN["c"])
    data["c"][:] = 1
    assert likelihood.loglike() == before


def spoiled(value, dtype=float):
    data = CLEAN.astype(dtype)
    data.loc["1980Q1", "c"] = value
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *((spoiled(text, object), f"'c' holds text, such as '{text}'") for text in ("1,5", ".", "n/a")),
        (CLEAN.astype(str), "'c' holds text"),
        (pl.DataFrame(CLEAN.astype(str).to_dict("list")), "'c' holds text"),
        (CLEAN.assign(c=DATES), "real numbers"),
        (spoiled(np.inf), "'c' is infinite at 1980Q1"),
        (spoiled(-1.0), "log of 'c', but c is -1 at 1980Q1"),
        (spoiled(np.nan), "'c' is missing inside the sample, at 1980Q1"),
        (CLEAN.assign(c=np.nan), "'c' is empty"),
        (pd.concat([CLEAN, CLEAN["c"]], axis=1), "2 columns named 'c'"),
        (CLEAN.rename(columns={"R": "r"}), "Did you mean 'r'"),
        (CLEAN.drop(pd.Period("1980Q1")), "skip from 1979Q4 to 1980Q2"),
        (CLEAN.set_axis(DATES).drop(DATES[9]), "skip from 1961-04-01"),
        (CLEAN.reset_index().drop(9).reset_index(drop=True), "skip from 1961Q2"),
        (CLEAN.reset_index(drop=True).drop(9), "skip from 8 to 10"),
        (CLEAN.set_axis(CLEAN.index.astype(str))[::-1], "run backwards"),
        (pl.DataFrame({"date": DATES.date.tolist(), **CLEAN.to_dict("list")}).reverse(), "run backwards"),
        (CLEAN[::-1], "run backwards"),
        (pd.concat([CLEAN, CLEAN[-1:]]), "repeat, at 2009Q3"),
        (pd.concat({"us": CLEAN, "uk": CLEAN}), "panel"),
        (CLEAN[:5], "Too few rows"),
        (CLEAN[:1], "Too few rows"),
        (CLEAN[:0], "no rows"),
        (CLEAN.to_numpy(), "DataFrame or a dict"),
        ({"c": [1, 2], "R": [1]}, r"'R' has shape \(1,\), where the others have 2"),
        (CLEAN.set_axis(["junk", *CLEAN.index[1:].astype(str)]), "Row 0 has data but no date"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(tc.InputError, match=message):
        loglike(data)


def test_gaps_are_dropped_on_request():
    with_hole = spoiled(np.nan)
    with_hole.loc["1980Q1", "R"] = np.nan
    with fails_base_check():
        fit = tc.tilt(euler(), with_hole, log_var(), missing="drop")
    assert fit.nobs == 199
    assert not fit.kl.index.isin(pd.PeriodIndex(["1980Q1", "1980Q2"], freq="Q")).any()
    assert "1 to leads and lags, 2 to missing values" in str(fit.summary())
    shuffled = with_hole.dropna().sample(frac=1, random_state=0)
    assert loglike(shuffled, missing="drop") == loglike(with_hole, missing="drop")


@pytest.mark.parametrize("frequency", ["YS", "QE", "2QS", "ME", "BMS", "W-FRI", "2W", "D", "h"])
def test_a_skipped_date_is_seen_at_any_frequency(frequency):
    dates = pd.date_range("2001-01-01", periods=60, freq=frequency, tz="Europe/Berlin")
    assert len(pairs(dates)) == 59
    with pytest.raises(tc.InputError, match="skip"):
        pairs(dates.delete(20))
    assert (19, 20) not in pairs(dates.delete(20), "drop")


MONTHS = pd.date_range("1980-01-01", periods=60, freq="MS")
WRITTEN_DATES = {
    **{form: MONTHS.strftime(form) for form in ("%Y/%m/%d", "%b %Y", "%B %d, %Y", "%d-%b-%Y", "%YM%m", "%Y-%m")},
    **{form: MONTHS.strftime(form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y-%m-%d %H:%M:%S+01:00")},
    **{form: MONTHS.strftime(form).astype(float) for form in ("%Y%m%d", "%Y%m", "%Y.%m")},
    **{form: CLEAN.index[:60].strftime(form) for form in ("Q%q %Y", "%Y:Q%q")},
    **{form: CLEAN.index[:60].strftime(form).astype(float) for form in ("%Y%q", "%Y.%q")},
    "periods": MONTHS.to_period().astype(object),
}


@pytest.mark.parametrize("form", WRITTEN_DATES)
def test_dates_as_people_write_them(form):
    dates = WRITTEN_DATES[form]
    assert len(pairs(dates)) == 59
    with pytest.raises(tc.InputError, match="skip"):
        pairs(dates.delete(20))
    with pytest.raises(tc.InputError, match="backwards"):
        loglike(CLEAN[:60].reset_index(drop=True).assign(date=dates[::-1].to_numpy()))


def test_the_dates_among_other_columns():
    table = CLEAN.reset_index(drop=True)
    with_footer = pd.concat([table.assign(day=DATES.astype(str)), pd.DataFrame({"day": [None, "Source: BEA"]})])
    by_parts = table.assign(year=DATES.year, quarter=DATES.quarter)
    with_vintage = table.assign(vintage=DATES[-1], day=DATES)
    for data in (with_footer, by_parts, with_vintage):
        assert loglike(data) == loglike(CLEAN)
        with pytest.raises(tc.InputError, match="backwards"):
            loglike(data[::-1].reset_index(drop=True))


def test_any_stated_frequency_is_trusted():
    assert len(pairs(pd.date_range("2001-01-01", periods=60, freq="SMS"))) == 59


def test_text_that_is_both_a_column_and_an_expression():
    with pytest.raises(tc.InputError, match="both a column and an expression"):
        tc.gmm(euler(), CLEAN.assign(**{"c-R": 1}), instruments="c-R")


def test_trading_days_are_consecutive_and_the_summary_says_so():
    from arch.data import sp500

    dates = sp500.load().index
    assert len(pairs(dates)) == len(dates) - 1
    with fails_base_check():
        fit = tc.tilt(euler(), CLEAN.set_axis(dates[: len(CLEAN)]), log_var())
    assert "weekdays taken as holidays" in str(fit.summary())
    with pytest.raises(tc.InputError, match="skip"):
        pairs(dates.delete(range(100, 120)))


def test_a_cross_section_has_no_calendar():
    data = pd.DataFrame({"x": [1.0, np.nan, 3.0, 4.0]}, index=[7, 7, 2, 99])
    sample = align(Frame(data), [Column("x")])
    assert (list(sample.index), sample.lost_to_missing) == ([7, 2, 99], 1)


def test_us_macro_is_statsmodels_macrodata():
    import statsmodels.api as sm

    ours, theirs = tc.datasets.us_macro(), sm.datasets.macrodata.load_pandas().data
    np.testing.assert_array_equal(ours.drop(columns=["c", "R"]), theirs.drop(columns=["year", "quarter"]))
    assert ours.index.equals(pd.period_range("1959Q1", "2009Q3", freq="Q"))
    np.testing.assert_allclose(ours[["c", "R"]][2:].mean(), [1.0056403673559664, 1.0033212888557523], rtol=1e-14)
