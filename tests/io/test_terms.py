from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxloc.errors import InputError
from jaxloc.io.terms import read_terms, write_terms

SAMPLE = Path(__file__).parent / "samples" / "terms.csv"


def test_the_stored_sample_is_read_and_written_back_unchanged(tmp_path):
    terms = read_terms(SAMPLE)
    assert terms["station"].tolist() == ["NA", "007", "FAR"]
    assert terms["network"].tolist() == ["XX", "", "XX"]
    np.testing.assert_array_equal(terms["term_s"], [-0.25, 1.5, 0.75])
    np.testing.assert_array_equal(terms["term_error_s"], [0.05, np.nan, np.inf])
    write_terms(terms, tmp_path / "terms.csv")
    assert (tmp_path / "terms.csv").read_text() == SAMPLE.read_text()


def test_three_columns_are_enough():
    terms = read_terms(pd.DataFrame({"sta": ["XX.ABC"], "phase": ["P"], "term_s": [0.5]}))
    assert terms.iloc[0, :4].tolist() == ["XX", "ABC", "P", 0.5]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("A,P,1,0.1,2", "line 2.*upgrade jaxloc"),
        ("A,Pn,1,0.1,1\nA,PN,2,0.1,1", "line 3.*second term"),
        ("A,P,,0.1,1", "line 2.*not given"),
        ("A,P,1,-0.1,1", "line 2.*below 0"),
        ("", "no terms"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, rows, cause):
    path = tmp_path / "terms.csv"
    path.write_text(f"station,phase,term_s,term_error_s,format_version\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        read_terms(path)
