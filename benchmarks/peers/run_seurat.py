"""Seurat's label transfer. This hands the arrays to `run_seurat.R`, as R cannot read NumPy's files."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from exchange import serve


def transfer(source, source_linked, target_linked, labels, reduction="cca", **_):
    if not shutil.which("Rscript"):
        sys.exit("Rscript is not on the PATH. Install R and Seurat; on Debian, `apt-get install r-cran-seurat`.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, values in {"source": source, "source_linked": source_linked, "target_linked": target_linked}.items():
            np.r_[values.shape, values.ravel()].astype(np.float64).tofile(folder / f"{stem}.bin")
        (folder / "labels.txt").write_text("\n".join(labels) + "\n")
        done = subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, str(reduction)])
        if done.returncode:
            sys.exit(done.returncode)  # R has said why
        return {
            "predicted": (folder / "predicted.txt").read_text().splitlines(),
            "probability": np.loadtxt(folder / "probability.txt"),
            "seconds": float((folder / "seconds.txt").read_text()),  # R's clock leaves out its start and the files
            "gigabytes": np.nan,  # this process's memory is not R's
        }


serve(transfer)
