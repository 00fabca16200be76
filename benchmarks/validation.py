"""Real events against other locators' answers and ground truth. Needs JAXLOC_REFERENCE_DATA."""

import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import jaxloc
from benchmarks.teleseismic import accuracy

_SHOWN = ["event_id", "error_km", "covered", "semi_major_km", "depth_km", "reference_depth_km"]


def compared(result: jaxloc.Result, reference: pd.DataFrame) -> pd.DataFrame:
    """The origins, with their distances from the reference."""
    reference = reference.set_index("event_id").loc[result.origins["event_id"]].reset_index()
    errors = accuracy(result.origins, reference[["event_id", "latitude", "longitude"]])
    return result.origins.join(errors).assign(reference_depth_km=reference["depth_km"])


def from_csv(folder: Path, reference: str = "reference.csv", **options: Any) -> pd.DataFrame:
    result = jaxloc.locate(folder / "csv/picks.csv", folder / "csv/stations.csv", **options)
    return compared(result, pd.read_csv(folder / "csv" / reference, dtype={"event_id": str}))


def tunisia(data: Path) -> pd.DataFrame:
    bulletin = data / "isc-tunisia/test.dat"
    pattern = r"^Event +(\S+).*?^\d{4}/\d\d/\d\d.{26}(.{8}) (.{9}).{17}(.{5})"
    rows = re.findall(pattern, bulletin.read_text(errors="replace"), re.DOTALL | re.MULTILINE)
    reference = pd.DataFrame(rows, columns=["event_id", "latitude", "longitude", "depth_km"])
    reference[reference.columns[1:]] = reference.iloc[:, 1:].apply(pd.to_numeric, errors="coerce")
    result = jaxloc.locate(bulletin, data / "isc-stations/isc_stalist")
    timed = result.arrivals.groupby("event_id")["time"].count().rename("timed")
    return compared(result, reference).join(timed, on="event_id")


def summarise(name: str, table: pd.DataFrame, worst: int = 5) -> None:
    converged = table[table["status"] == "converged"]
    quantiles = converged["error_km"].quantile([0.5, 0.75, 0.9, 1]).round(2).tolist()
    depth_km = (converged["depth_km"] - converged["reference_depth_km"]).abs().median()
    print(f"\n{name}: {len(converged)} of {len(table)} converged")
    print(f"Epicentres differ by {quantiles} km (50, 75, 90, 100%); depths by {depth_km:.2f} km")
    furthest = converged.nlargest(worst, "error_km")[[*_SHOWN, "n_used", "chi2", "gap_deg"]]
    print(furthest.round(2).to_string(index=False), flush=True)


def main() -> None:
    if "JAXLOC_REFERENCE_DATA" not in os.environ:
        sys.exit(__doc__)
    data = Path(os.environ["JAXLOC_REFERENCE_DATA"])
    warnings.simplefilter("ignore", jaxloc.InputWarning)
    summarise("Mangyshlak", from_csv(data / "mangyshlak-pne", fix_depth_km=0))
    summarise("Arrays", from_csv(data / "hyposat-arrays"))
    summarise("NEIC", from_csv(data / "neic-locator"))
    layers = data / "calaveras/csv/model.csv"
    summarise(
        "Calaveras", from_csv(layers.parents[1], "hypoinverse.csv", model=layers, loss="huber")
    )
    events = tunisia(data)
    summarise("Tunisia, ten or more timed readings", events[events["timed"] >= 10])
    summarise("Tunisia, all", events)


if __name__ == "__main__":
    main()
