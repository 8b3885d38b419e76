"""Spaces that were made apart and then joined are recognised as several."""

import anndata
import numpy as np
import pytest
from helpers import assemble, study
from sklearn.decomposition import PCA

import rotalign as ra

SIZES = (70, 60, 50, 40, 30, 30)


def samples(count):
    whole = study({f"s{number}": SIZES for number in range(count)}, effect=0.05)
    return [whole[whole.obs["donor"] == f"s{number}"].copy() for number in range(count)]


@pytest.fixture(scope="module")
def studies():
    parts = samples(2)
    for part in parts:
        part.obs["run"] = np.arange(part.n_obs) % 2
        ra.tl.integrate(part, "run")
    return parts


@pytest.fixture(scope="module")
def references():
    return [ra.tl.make_reference(part, "cell_type", rng=seed) for seed, part in enumerate(samples(2))]


@pytest.mark.parametrize("tool", [ra.get.joint, ra.get.evidence, lambda data: ra.tl.transfer_labels(data, "cell_type")])
def test_joined_studies_are_refused(studies, tool):
    both = anndata.concat(studies, uns_merge="first")
    with pytest.raises(ValueError, match="280 cells that the study .* did not place"):
        tool(both)


def test_the_parts_of_one_study_may_be_joined_again(studies, tmp_path):
    anndata.concat([studies[0][200:], studies[0][:100]], uns_merge="first").write_h5ad(tmp_path / "study.h5ad")
    assert ra.get.joint(anndata.read_h5ad(tmp_path / "study.h5ad")).n_obs == 180


def test_joined_studies_get_one_space_from_a_new_fit_or_a_reference(studies):
    both = anndata.concat(studies, uns_merge="first")
    plain = anndata.AnnData(both.X, both.obs[["cell_type"]], both.var)
    found, wanted = (ra.tl.make_reference(data, "cell_type").obsm["X_rot_joint"] for data in (both, plain))
    np.testing.assert_array_equal(found, wanted)
    ra.tl.integrate(both, "donor")
    assert ra.get.joint(both).n_obs == both.n_obs


@pytest.mark.parametrize("has_checksums", [True, False])
def test_joined_references_are_refused(references, has_checksums):
    def joined(first, second):
        both = anndata.concat([first[:35], second[35:]], merge="first", uns_merge="first", index_unique="-").copy()
        if not has_checksums:
            del both.uns["rotalign_reference"]["checksums"]
        return both

    query = samples(1)[0]
    with pytest.raises(ValueError, match="joined from several references"):
        ra.tl.annotate(query, joined(*references))
    ra.tl.annotate(query, joined(references[0], references[0]))
    assert np.mean(query.obs["cell_type_rot"].to_numpy(str) == query.obs["cell_type"].to_numpy(str)) > 0.95


def test_queries_of_one_reference_are_drawn_together_and_those_of_two_are_told_of(references):
    first, second = samples(2)
    ra.tl.annotate(first, references[0])
    alike, unlike = (ra.tl.annotate(second, reference, copy=True) for reference in references)
    assert ra.get.joint(anndata.concat([first, alike], uns_merge="first")).n_obs > 2 * first.n_obs
    with pytest.warns(UserWarning, match="another reference"):
        ra.get.joint(anndata.concat([first, unlike], uns_merge="first"))


def test_joined_pairs_are_neither_drawn_nor_mapped_into():
    parts = samples(4)
    fits = [assemble({"query": query, "rna": rna}) for query, rna in (parts[:2], parts[2:])]
    for mdata in fits:
        ra.tl.rot_align(mdata)
    both = assemble({name: anndata.concat([mdata[name] for mdata in fits]) for name in ("query", "rna")})
    both.uns = fits[0].uns
    for tool in (ra.get.joint, lambda mdata: ra.tl.map_cells(mdata, parts[1], modality="rna", copy=True)):
        with pytest.raises(ValueError, match="different fits"):
            tool(both)


@pytest.mark.parametrize("layout", ["common", "side by side", "apart", "apart, unnamed"])
def test_a_reference_keeps_a_umap_only_if_it_is_one_map(layout):
    parts = samples(3)
    rng = np.random.default_rng(0)
    for number, part in enumerate(parts):
        angles = part.obs["cell_type"].str[-1].astype(int).to_numpy() + 2 * number * layout.startswith("apart")
        angles = angles * np.pi / 3
        points = 10 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(size=(part.n_obs, 2))
        part.obsm["X_umap"] = points + 30 * number * (layout == "side by side")
    batch_key = None if layout.endswith("unnamed") else "donor"
    reference = ra.tl.make_reference(anndata.concat(parts), "cell_type", batch_key)
    assert ("X_umap" in reference.obsm) != layout.startswith("apart")


def test_a_corrected_embedding_of_each_sample_is_passed_over():
    query, *parts = samples(3)
    for sign, part in zip((1, -1), parts, strict=True):
        part.obsm["X_scVI"] = 1 + sign * PCA(10, random_state=0).fit_transform(part.X.log1p().toarray())
    mdata = assemble({"query": query, "rna": anndata.concat(parts)})
    with pytest.warns(UserWarning, match="X_scVI.*separately for each sample"):
        ra.tl.rot_align(mdata)
    assert mdata.uns["rot"]["readings"]["target"].startswith("Read .X")
