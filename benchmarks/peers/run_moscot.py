"""moscot with its defaults, and the Sinkhorn of OTT-JAX beneath it."""

import time

import anndata
import jax
import numpy as np
import pandas as pd
from exchange import serve
from moscot.problems.cross_modality import TranslationProblem
from moscot.problems.space import AlignmentProblem
from ott.geometry import costs, pointcloud


def cells(prefix, **obsm):
    first = next(iter(obsm.values()))
    return anndata.AnnData(first, obs=pd.DataFrame(index=[f"{prefix}{i}" for i in range(len(first))]), obsm=obsm)


def carried(problem, values):
    (solution,) = problem.solutions.values()
    plan = np.asarray(solution.transport_matrix)  # `pull` would hold one such matrix for each column
    return {"carried": plan @ values / plan.sum(axis=1, keepdims=True)}


def translate(source, target, values, **shared):
    sides = [
        cells(side, rep=rep, **({"shared": shared[side]} if shared else {}))
        for side, rep in (("s", source), ("t", target))
    ]
    problem = TranslationProblem(*sides).prepare(
        src_attr="rep", tgt_attr="rep", joint_attr="shared" if shared else None
    )
    return carried(problem.solve(alpha=0.7) if shared else problem.solve(), values)


def sections(source, target, source_pcs, target_pcs, values):
    sides = {"a": cells("s", spatial=source, pcs=source_pcs), "b": cells("t", spatial=target, pcs=target_pcs)}
    both = anndata.concat(sides, label="section")
    return carried(AlignmentProblem(both).prepare(batch_key="section", joint_attr="pcs").solve(), values)


def half_step(source, target):
    @jax.jit
    def step(x, y):
        geometry = pointcloud.PointCloud(x, y, cost_fn=costs.NegDotProduct(), epsilon=0.05, batch_size=512)
        return geometry.apply_lse_kernel(np.zeros(len(x), "f4"), np.zeros(len(y), "f4"), 0.05, axis=1)[0]

    times = []
    for _ in range(4):
        start = time.perf_counter()
        step(source, target).block_until_ready()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times)}


serve(translate, sections, half_step)
