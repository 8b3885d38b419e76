"""Harmony 2 with its defaults, on the components of any number of samples."""

import harmonypy
from exchange import serve


def integrate(components, samples):
    found = harmonypy.run_harmony(components, {"batch": samples}, ["batch"], random_state=0, verbose=False)
    return {"embedding": found.Z_corr}


serve(integrate)
