"""Station terms as a table: a time for each station and phase, added to the model's."""

import numpy as np
import pandas as pd

from jaxloc.earth.phases import canonical_phase
from jaxloc.io.codes import sensor_codes
from jaxloc.io.output import check_output_path, write_table
from jaxloc.io.text import units
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.delimited import read_table
from jaxloc.io.text.headings import ColumnSpec, Schema

TERMS_VERSION = 1
_COLUMNS = Schema(
    "terms",
    (
        ColumnSpec("network", ("net",)),
        ColumnSpec("station", ("sta", "station_id"), required=True),
        ColumnSpec("phase", ("phase_type",), required=True),
        ColumnSpec("term_s", ("correction", "delay"), required=True, units=units.S),
        ColumnSpec("term_error_s", ("term_sigma",), units=units.S, resembles="err|sigma|uncert"),
        ColumnSpec("n_picks"),
        ColumnSpec("format_version"),
    ),
)


def read_terms(source: FilePath | pd.DataFrame) -> pd.DataFrame:
    """Rows of `network`, `station`, `phase`, `term_s`, `term_error_s` and `n_picks`.

    The error is one standard deviation: NaN if not given, infinite if the term is unresolved. A
    count that is not given is 0, and a table without a `format_version` is of the first version.
    """
    table = read_table(source, _COLUMNS, what="terms")
    table.require_rows("terms")
    newer = table.numbers("format_version", low=1) > TERMS_VERSION
    table.reject(newer, "format_version", f"is newer than {TERMS_VERSION}; upgrade jaxloc")
    table.labels("station", required=True)
    network, station, _ = sensor_codes(table)
    codes = {"network": network, "station": station, "phase": table.labels("phase", required=True)}
    terms = pd.DataFrame(
        {
            **{name: pd.array(np.asarray(column), dtype="str") for name, column in codes.items()},
            "term_s": table.numbers("term_s", required=True),
            "term_error_s": table.numbers("term_error_s", low=0, finite=False),
            "n_picks": np.nan_to_num(table.numbers("n_picks", 0, 1e15)).astype(np.int64),
        }
    )
    repeated = terms.assign(phase=terms["phase"].map(canonical_phase)).duplicated(list(codes))
    table.reject(repeated.to_numpy(), "station", "has a second term for this phase")
    return terms


def write_terms(frame: pd.DataFrame, path: FilePath) -> None:
    """Write terms as a `.csv` that `read_terms` and `--terms` read, whole or not at all."""
    check_output_path(path, (".csv",))
    write_table(read_terms(frame).assign(format_version=TERMS_VERSION), path)
