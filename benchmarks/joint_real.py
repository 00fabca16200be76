"""Joint location of two real clusters, in the folder that JAXLOC_REFERENCE_DATA names."""

import argparse
import os
from pathlib import Path

import pandas as pd

import jaxloc
from benchmarks.teleseismic import accuracy

WELLS_MAINSHOCK = "20080221.1416.04"


def wells(data: Path, loss: str = "huber") -> tuple[pd.DataFrame, jaxloc.JointResult]:
    """Depth is held at 10 km, and the mainshock's epicentre is ground truth."""
    folder = data / "wells-2008/csv"
    inputs, reference = (folder / "picks.csv", folder / "stations.csv"), _reference(folder)
    truth = reference[reference["event_id"] == WELLS_MAINSHOCK]
    alone = jaxloc.locate(*inputs, fix_depth_km=10, loss=loss)
    joint = jaxloc.locate_jointly(*inputs, fix_depth_km=10, loss=loss, ground_truth=truth)
    return _errors_km(reference, {"alone": alone, "joint": joint}), joint


def mangyshlak(data: Path, loss: str = "l2") -> pd.DataFrame:
    """Depth is held at 0 km, and each shot's epicentre in turn is ground truth."""
    folder = data / "mangyshlak-pne/csv"
    inputs, reference = (folder / "picks.csv", folder / "stations.csv"), _reference(folder)
    results = {"alone": jaxloc.locate(*inputs, fix_depth_km=0, loss=loss)}
    for shot, truth in reference.groupby("event_id"):
        results[f"{shot} known"] = jaxloc.locate_jointly(
            *inputs, fix_depth_km=0, loss=loss, ground_truth=truth
        )
    return _errors_km(reference, results)


def _reference(folder: Path) -> pd.DataFrame:
    reference = pd.read_csv(folder / "reference.csv", dtype={"event_id": str})
    return reference[["event_id", "latitude", "longitude"]]


def _errors_km(reference: pd.DataFrame, results: dict[str, jaxloc.Result]) -> pd.DataFrame:
    """A row for each event, and a column for each result."""
    errors_km = {
        name: accuracy(reference[["event_id"]].merge(result.origins), reference)["error_km"]
        for name, result in results.items()
    }
    return pd.DataFrame(errors_km).set_index(reference["event_id"])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.joint_real", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Huber's loss only")
    quick, data = parser.parse_args().quick, Path(os.environ.get("JAXLOC_REFERENCE_DATA", ""))
    if not (data / "wells-2008").is_dir():
        parser.error("JAXLOC_REFERENCE_DATA does not name the folder of reference data")
    for loss in ("huber",) if quick else ("huber", "l2"):
        print(f"Mangyshlak, {loss}: km from the truth\n{mangyshlak(data, loss).round(2)}\n")
        errors_km, joint = wells(data, loss)
        print(f"Wells, {loss}: km from the reference\n{errors_km.agg(['median', 'max']).round(2)}")
        print(joint.summary(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
