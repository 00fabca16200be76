"""Whether a change leaves events in better or poorer minima than the recorded answers.

The answers of commit c29654f on the hard events are kept in `benchmarks/recorded`. The real sets
may not be redistributed: record them, or any later answers, with `--record`, which uses only the
public interface and so runs with an older jaxloc on the path.
"""

import argparse
import inspect
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxloc
from benchmarks import hard_events
from benchmarks.teleseismic import distance_and_azimuth_deg

_RECORDED = Path(__file__).with_name("recorded")
_REAL_SETS = {
    "seiscomp-bulletin": "iasp91",
    "calaveras": None,
    **dict.fromkeys(["ceus-2017", "gccel-us-local", "wells-2008", "wells-2008-far"], "ak135"),
    **dict.fromkeys(["mangyshlak-pne", "neic-locator", "hyposat-arrays"], "ak135"),
}
_AS_RECORDED = {
    name: True
    for name in ("independent_errors", "keep_phases")
    if name in inspect.signature(jaxloc.locate).parameters
}
"""Misfits compare only under the same errors and names. An older jaxloc knows no others."""
_KEPT = ["event_id", "latitude", "longitude", "chi2", "n_data"]


def _sets() -> Iterator[tuple[str, tuple[Any, ...], pd.DataFrame | None]]:
    """Each set's name, the arguments of `locate`, and the truth if it is known."""
    for seed in (0, 1):
        made = hard_events.regional(1000, seed)
        yield f"hard-regional-{seed}", (*made[:2], "iasp91"), made.truth
        made = hard_events.local(1000, seed)
        yield (
            f"hard-local-{seed}",
            (*made[:2], jaxloc.LayeredModel(**hard_events.CRUST)),
            made.truth,
        )
    for name, model in _REAL_SETS.items():
        if (folder := Path(os.environ.get("JAXLOC_REFERENCE_DATA", ""), name, "csv")).is_dir():
            files = folder / "picks.csv", folder / "stations.csv"
            yield name, (*files, model or folder / "model.csv"), None


def answers_of(origins: pd.DataFrame, arrivals: pd.DataFrame) -> pd.DataFrame:
    """The origins in brief, with what each set aside: missing phases, and outliers in sigmas."""
    sigmas = (arrivals["residual_s"] / arrivals["time_sigma_s"]).abs().fillna(100)
    event, reason, answers = arrivals["event_id"], arrivals["reason"], origins[_KEPT].copy()
    if "clock_error_s" in arrivals:  # A wrong clock scores as one outlier of its size.
        late = (arrivals["clock_error_s"] / arrivals["time_sigma_s"]).abs()
        is_first = late.notna() & ~arrivals.duplicated(["event_id", "station"])
        sigmas, reason = sigmas.mask(is_first, late), reason.mask(is_first, "outlier")
    outliers = sigmas[reason == "outlier"].map("{:.1f}".format).groupby(event).agg(" ".join)
    answers["outliers"] = answers["event_id"].map(outliers).astype(object).fillna("")
    missing = (reason == "phase_does_not_exist").groupby(event).sum()
    return answers.assign(n_missing=answers["event_id"].map(missing))


def write_answers(answers: pd.DataFrame, path: Path) -> None:
    answers.round({"latitude": 4, "longitude": 4, "chi2": 3}).to_csv(path, index=False)


def _scores(answers: pd.DataFrame) -> Any:
    """The strategy's own score."""
    from jaxloc.catalogue.screening import TAIL_SQUARE, inlier_cost, outlier_cost

    aside = [outlier_cost(np.array(text.split(), float) ** 2).sum() for text in answers["outliers"]]
    n_spare = (answers["n_data"] + answers["n_missing"] - 4).to_numpy()
    scores = inlier_cost(answers["chi2"].to_numpy(), n_spare) + aside
    return np.nan_to_num(scores + TAIL_SQUARE * answers["n_missing"].to_numpy(), nan=1e9)


def compared(then: pd.DataFrame, now: pd.DataFrame, truth: pd.DataFrame | None) -> dict[str, Any]:
    """Minima differ by over 0.1 + 5% in χ² or, if they use other picks, by over 1 in score.

    Errors differ by over 2 km and a factor of 2.
    """
    alike = (then["n_data"] == now["n_data"]).to_numpy()
    before, after = (np.where(alike, answers["chi2"], _scores(answers)) for answers in (then, now))
    margin = np.where(alike, 0.1 + 0.05 * np.minimum(before, after), 1)
    row = {"Events": len(now)}
    for name, among in (("", alike), (", other picks", ~alike)):
        row[f"Poorer{name}"] = (among & (after > before + margin)).sum()
        row[f"Better{name}"] = (among & (after < before - margin)).sum()
    if truth is None:
        return row
    places = truth["latitude"], truth["longitude"]
    then_km, now_km = (
        111.195 * distance_and_azimuth_deg(a["latitude"], a["longitude"], *places)[0].fillna(180)
        for a in (then, now)
    )
    row |= {"Further": (now_km > 2 * then_km + 2).sum(), "Nearer": (then_km > 2 * now_km + 2).sum()}
    return row | {"Median km then": then_km.median(), "Median km now": now_km.median()}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.answers", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=_RECORDED, help="of answers")
    parser.add_argument("--record", action="store_true", help="write them, and compare nothing")
    arguments, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", jaxloc.InputWarning)
    for name, inputs, truth in _sets():
        if not (path := arguments.folder / f"{name}.csv").exists() and not arguments.record:
            continue
        result = jaxloc.locate(*inputs, **_AS_RECORDED)
        now = answers_of(result.origins, result.arrivals)
        if arguments.record:
            write_answers(now, path)
        else:
            then = pd.read_csv(path, dtype={"outliers": object}).fillna({"outliers": ""})
            rows[name] = compared(then, now, truth)
    if rows:
        print(pd.DataFrame(rows).T.to_string(na_rep="", float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
