"""The table of known distortions in docs/accuracy.md: python -m benchmarks.distortions [--arosics PYTHON]"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

import tilereg
from benchmarks.distortions import peers
from benchmarks.distortions.cases import CHECK_POINTS, Case, cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arosics", metavar="PYTHON", help="an interpreter that has AROSICS installed")
    parser.add_argument("--seed", type=int, default=0, help="of the distortions and the speckle")
    arguments = parser.parse_args()
    logging.getLogger("tilereg").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        pairs = list(cases(Path(folder), arguments.seed))
        others = {"KLT": [peers.klt(case) for case in pairs]}
        if arguments.arosics:
            others["AROSICS"] = list(peers.arosics(pairs, arguments.arosics))
        _print_row("Distortion", "Noise", "True", "Stated", "Points, true", "Points, stated", *others)
        _print_row(*["---"] * (6 + len(others)))
        for case, *points in zip(pairs, *others.values(), strict=True):
            errors = *_tilereg_errors_px(case), *(one.least_error_px(case) for one in points)
            cells = ("no result" if np.isnan(error) else f"{error:.2f}" for error in errors)
            _print_row(case.distortion, case.noise, *cells)


def _tilereg_errors_px(case: Case) -> list[float]:
    """The true and the stated radial RMSE: of the model, then of the kept tie points."""
    try:
        result = tilereg.register(case.reference, case.moving)
    except tilereg.RegistrationRefused:
        return [np.nan] * 4
    kept = result.tiepoints.query("status == 'kept'")
    return [
        case.true_error_px(result.transform(CHECK_POINTS)),
        result.report["error_px"]["estimated"]["rmse"],
        case.true_error_px(
            *(kept[[f"{role}_col", f"{role}_row"]].to_numpy() for role in ("moving", "reference"))
        ),
        np.sqrt(2 * np.mean(kept.sigma_px**2)),
    ]


def _print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
