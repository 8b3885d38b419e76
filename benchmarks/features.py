"""What an alignment says of features: panels, imputed values, and links between peaks and genes."""

import warnings

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.stats import spearmanr
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import scale

import rotalign as ra

from . import transcriptomes
from .harness import alone, over, timed, write_table
from .peers.inputs import normalised
from .protocol import SEEDS
from .separate import common_types, make_task

#: The set, the side whose features are chosen (0 is the source), and how many.
PANELS = {
    "hypothalamus_merfish, source, 10": ("hypothalamus_merfish", 0, 10),
    "pancreas_species, source, 12": ("pancreas_species", 0, 12),
    "pbmc_adt, target, 12": ("pbmc_adt", 1, 12),
    "cortex_osmfish, target, 10": ("cortex_osmfish", 1, 10),
    "pbmc_cytof, target, 12": ("pbmc_cytof", 1, 12),
}
#: These played no part in choosing the method.
OTHER_PANELS = {
    "cortex_fine, target, 20": ("cortex_fine", 1, 20),
    "kang_to_3k, source, 10": ("kang_to_3k", 0, 10),
    "asap_to_cite, target, 5": ("asap_to_cite", 1, 5),
    "wang_to_baron, target, 8": ("wang_to_baron", 1, 8),
    "cortex_osmfish, source, 10": ("cortex_osmfish", 0, 10),
}
IMPUTED = ("hypothalamus_merfish", "cortex_fine")
OTHER_IMPUTED = ("cortex_osmfish", "wang_to_baron", "nuclei_to_cells", "asap_to_cite")
QUARTERS = 4
SIGNIFICANT = 0.05


def recall(values, labels):
    """Return the mean recall of a class-balanced logistic regression, in three folds."""
    scored = np.isin(labels, list(common_types(labels)))
    model = LogisticRegression(class_weight="balanced", max_iter=1000)
    return cross_val_score(model, scale(values[scored]), labels[scored], cv=3, scoring="balanced_accuracy").mean()


def panel_scores(panel, seed):
    name, side, count = (PANELS | OTHER_PANELS)[panel]
    task = make_task(name, seed)
    adata, modality = task.sides[side], (task.source, task.target)[side]
    labels = (task.source_labels, task.target_labels)[side]
    values = normalised(adata, task.kinds[side])
    with warnings.catch_warnings(action="ignore"):  # pbmc_cytof is doubtful
        task.align()
        blind = ra.tl.select_features(task.mdata, count, modality=modality)
        adata.obs["known"] = labels
        told = ra.tl.select_features(task.mdata, count, modality=modality, label_key="known")
    columns = {
        "most variable": np.argsort(-values.var(axis=0))[:count],
        "`select_features`": adata.var_names.get_indexer(blind.index),
        "with `label_key`": adata.var_names.get_indexer(told.index),
    }
    return {way: recall(values[:, own], labels) for way, own in columns.items()}


def with_mean(runs, column):
    table = runs.drop(columns="seed").groupby(column, sort=False).mean()
    table.loc["**mean**"] = table.mean()
    return table


def panels():
    first = with_mean(over(panel_scores, panel=PANELS, seed=SEEDS), "panel")
    others = with_mean(over(panel_scores, panel=OTHER_PANELS, seed=[0]), "panel")
    write_table("panels", pd.concat([first, others]).rename_axis("set, side, features"))


def large_panel():
    mdata, _ = transcriptomes.simulate(100_000, genes=20_000)
    return {"fit, s": timed(ra.tl.rot_align, mdata), "panel, s": timed(ra.tl.select_features, mdata, 100)}


def panel_time():
    found = alone(large_panel)
    row = {name: f"{found[name]:.1f}" for name in ("fit, s", "panel, s")}
    row |= {"over the fit": f"{found['panel, s'] / found['fit, s']:.2f}", "peak GB": f"{found['gigabytes']:.2f}"}
    write_table("panel_time", pd.DataFrame(row, pd.Index(["100,000"], name="cells a side")))


def imputed_genes(name, seed):
    """Hide the linked genes from the source a quarter at a time, and return each one's accuracy and reliability."""
    task = make_task(name, seed)
    source, target = task.sides
    truth = pd.DataFrame(normalised(source, task.kinds[0]), columns=source.var_names)
    quarters = np.random.default_rng(seed).permutation(len(task.links)) % QUARTERS
    rows = []
    for quarter in range(QUARTERS):
        hidden, seen = task.links[quarters == quarter], task.links[quarters != quarter]
        with warnings.catch_warnings(action="ignore"):
            shown = source[:, ~source.var_names.isin(hidden["source"])].copy()
            mdata = MuData({task.source: shown, task.target: target})
            ra.tl.rot_align(mdata, task.source, task.target, links=seen)
            imputed = ra.tl.impute(mdata, list(hidden["target"]))
            found = pd.DataFrame(imputed.X, columns=hidden["source"])
            accuracy = found.corrwith(truth[hidden["source"]]).to_numpy()
        rows.append(pd.DataFrame({"r": accuracy, "stated": imputed.var["reliability"].to_numpy()}))
    return pd.concat(rows).dropna()


def imputation_scores(name, seed):
    genes = imputed_genes(name, seed)
    return {
        "r": genes["r"].mean(),
        "stated": genes["stated"].mean(),
        "foretold": spearmanr(genes["r"], genes["stated"]).statistic,
        "mean error": (genes["r"] - genes["stated"]).abs().mean(),
    }


def imputation():
    first = with_mean(over(imputation_scores, name=IMPUTED, seed=SEEDS), "name")
    others = with_mean(over(imputation_scores, name=OTHER_IMPUTED, seed=[0]), "name")
    write_table("imputation", pd.concat([first, others]).rename_axis("set"))


def far_pairs(links, peaks, count, rng):
    """Pair linked genes with random peaks of other chromosomes."""
    genes = links.iloc[rng.integers(len(links), size=count)]
    pairs = pd.DataFrame({"source": rng.choice(peaks, count), "target": genes["target"].to_numpy()})
    own, other = (names.str.extract(r"^([^:_-]+)")[0].to_numpy() for names in (genes["source"], pairs["source"]))
    return pairs[own != other].drop_duplicates()


def significant_shares(name, seed):
    """Test near and far pairs. In a second fit, a fifth of the genes get far peaks as links, which must not pass."""
    task = make_task(name, seed)
    rng = np.random.default_rng(seed)
    links, peaks = task.links[["source", "target"]], task.sides[0].var_names

    def tested(pairs):
        return ra.get.feature_links(task.mdata, by="correlation", among=pairs, n_top=None)

    with warnings.catch_warnings(action="ignore"):
        task.align()
        tables = {"near the gene": tested("links"), "other chromosomes": tested(far_pairs(links, peaks, 5000, rng))}
        is_swapped = links["target"].isin(links["target"].drop_duplicates().sample(frac=0.2, random_state=seed))
        decoys = far_pairs(links[is_swapped], peaks, is_swapped.sum(), rng)
        task.links = pd.concat([links[~is_swapped], decoys])
        task.align()
        tables["other chromosomes, given to the fit as links"] = tested(decoys)
    return [
        {"pairs": kind, "number": len(own), "p < .05": np.mean(own["pvalue"] < SIGNIFICANT)}
        | {"FDR < .05": np.mean(own["fdr"] < SIGNIFICANT)}
        for kind, own in tables.items()
    ]


def peak_links():
    runs = over(significant_shares, name=("cortex_atac", "blood_atac"), seed=SEEDS).drop(columns="seed")
    table = runs.groupby(["name", "pairs"], sort=False).mean().rename_axis(["set", "pairs"])
    write_table("peak_links", table.assign(number=table["number"].map("{:,.0f}".format)))


TABLES = [panels, panel_time, imputation, peak_links]
