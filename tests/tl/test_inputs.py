"""Untidy objects give the result of a clean one, or a clear error."""

import warnings
from importlib.metadata import version

import dask.array as da
import mudata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import assemble, counts, fingerprint, plan_of, quiet_mudata, rebuilt, round_trip, save
from hypothesis import given, settings
from hypothesis import strategies as st

import rotalign as ra

#: Labels fix the answer, so that these tests need no search.
OPTIONS = {"source": "adt", "target": "rna", "label_key": "cell_type", "init": np.eye(30, 12)}


def clean():
    return counts(80, 320)


@pytest.fixture(scope="module")
def expected():
    return plan_of(ra.tl.rot_align(clean(), copy=True, **OPTIONS))


def assert_same(mdata, expected, **options):
    ra.tl.rot_align(mdata, **OPTIONS | options)
    assert np.abs(plan_of(mdata) - expected).sum() < 5e-3


@pytest.mark.parametrize(
    "convert",
    [
        sp.csc_matrix,
        sp.csr_array,
        lambda x: x.astype(np.int32),
        lambda x: x.toarray().astype(np.uint16),
        lambda x: x.toarray().astype(np.float64),
        lambda x: da.from_array(x.toarray(), chunks=(17, 50)),
    ],
)
def test_any_container(convert, expected, monkeypatch):
    monkeypatch.setattr("rotalign._read._matrix.ENTRIES_PER_BLOCK", 5000)
    mdata = clean()
    changed = {name: AnnData(convert(adata.X), obs=adata.obs, var=adata.var) for name, adata in mdata.mod.items()}
    assert_same(assemble(changed), expected)


def test_a_layer(expected):
    mdata = clean()
    mdata["rna"].layers["counts"], mdata["rna"].X = mdata["rna"].X.copy(), mdata["rna"].X * 0
    assert_same(mdata, expected, layer={"rna": "counts"})


def test_data_frames_with_no_x(expected):
    prepared = ra.pp.prepare(clean(), copy=True)
    frames = {
        name: AnnData(obs=adata.obs, obsm={"rep": pd.DataFrame(*adata.obsm.values(), adata.obs_names).add_prefix("f")})
        for name, adata in prepared.mod.items()
    }
    assert_same(mdata := assemble(frames), expected, use_rep="rep")
    assert ra.get.transform(mdata).columns[0] == "f0"


def test_a_view_becomes_a_copy_and_spares_its_parent(expected):
    extra = counts(10, 320, seed=1)
    parent = assemble({name: _appended(adata, extra[name]) for name, adata in clean().mod.items()})
    parent.uns["note"] = {"kept": 1}
    before = fingerprint(parent)
    assert_same(parent[:80], expected)
    assert_same(assemble({name: adata[:80] for name, adata in parent.mod.items()}), expected)
    assert fingerprint(parent) == before


def _appended(adata, extra):
    obs = pd.concat([adata.obs, extra.obs.set_axis("x" + extra.obs_names)])
    return AnnData(sp.vstack([adata.X, extra.X], format="csr"), obs=obs, var=adata.var)


@pytest.mark.parametrize("convert", [sp.csr_matrix, sp.csc_matrix, lambda x: x.toarray()])
def test_a_backed_file(convert, expected, tmp_path):
    mdata = clean()
    save(assemble({name: AnnData(convert(a.X), obs=a.obs, var=a.var) for name, a in mdata.mod.items()}), tmp_path)
    with quiet_mudata():
        backed = mudata.read_h5mu(tmp_path / "saved.h5mu", backed="r")
    assert np.abs(plan_of(ra.tl.rot_align(backed, copy=True, **OPTIONS)) - expected).sum() < 5e-3
    assert_same(backed, expected)
    assert ra.tl.impute(backed, ["r5", "r1"]).shape == (80, 2)
    backed.file.close()


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shared", [0, 40, 80])
def test_modalities_that_share_some_cells_beside_a_third(axis, shared, expected, tmp_path):
    parts = dict(clean().mod)
    parts["rna"].obs_names = [f"c{i}" if i < shared else f"own{i}" for i in range(80)]
    parts["third"] = AnnData(np.ones((3, 2)), obs=pd.DataFrame(index=["p", "q", "r"]))
    with warnings.catch_warnings(action="ignore"):  # stacked modalities that reuse names
        mdata = mudata.MuData(parts, axis=axis)
    assert_same(mdata, expected)
    assert ("X_rot" in mdata.obsm) == (shared == 0)
    if shared == 0:
        stacked = pd.DataFrame(round_trip(mdata, tmp_path).obsm["X_rot"], mdata.obs_names)
        np.testing.assert_array_equal(stacked.loc[parts["rna"].obs_names], parts["rna"].obsm["X_rot"])
        assert stacked.loc[["p", "q", "r"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="Name two"):
        ra.tl.rot_align(mdata)


def test_stale_maps(expected, tmp_path):
    parts = dict(clean().mod)
    parts["rna"].obs_names = "own" + parts["rna"].obs_names
    mdata = assemble({name: adata[70:10:-1].copy() for name, adata in parts.items()})
    mdata.mod.update(parts)
    assert_same(mdata, expected)
    saved = round_trip(mdata, tmp_path)
    np.testing.assert_array_equal(saved[saved["adt"].obs_names].obsm["X_rot"], saved["adt"].obsm["X_rot"])


@pytest.mark.skipif(version("mudata").startswith("0.3."), reason="only later releases refuse this update")
def test_cells_both_renamed_and_filtered_leave_the_global_tables_whole(expected):
    mdata = counts(100, 320)
    mdata.obs["batch"], mdata.obsm["own"] = np.arange(100), np.ones((100, 2))
    before = mdata.obs.copy()
    for name, adata in clean().mod.items():
        adata.obs_names = name + adata.obs_names
        mdata.mod[name] = adata
    with pytest.warns(UserWarning, match="no longer fits its modalities"):
        assert_same(mdata, expected)
    pd.testing.assert_frame_equal(mdata.obs, before)
    assert {name: len(values) for name, values in mdata.obsm.items()} == {"adt": 100, "rna": 100, "own": 100}


@pytest.mark.parametrize(
    ("place", "convert"),
    [
        ("modality", lambda labels: labels.astype(object)),
        ("prefixed", lambda labels: labels.astype("string")),
        ("mdata", lambda labels: labels.cat.codes.astype("Int64")),
        ("mdata", lambda labels: labels.cat.rename_categories(["A/1", "Bß", "C 細胞", "D$"]).cat.add_categories("no")),
    ],
)
def test_any_label_column(convert, place, expected):
    mdata = clean()
    for name, adata in mdata.mod.items():
        holder, column = {"modality": (adata, "kind"), "mdata": (mdata, "kind"), "prefixed": (mdata, f"{name}:kind")}[
            place
        ]
        holder.obs[column] = convert(adata.obs["cell_type"])
    assert_same(mdata, expected, label_key="kind")


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_constant_features_and_duplicate_gene_names(expected):
    mdata, changed = clean(), {}
    for name, adata in mdata.mod.items():
        values = np.c_[adata.X.toarray(), np.zeros(80), np.full(80, 7)]
        changed[name] = AnnData(values, obs=adata.obs, var=pd.DataFrame(index=[*adata.var_names, *adata.var_names[:2]]))
    assert_same(assemble(changed), expected, init=np.eye(30, 14))


def test_cells_with_no_counts_are_left_out(expected, tmp_path):
    mdata, empty = clean(), counts(3, 320)["rna"]
    empty.X = empty.X * 0
    mdata = rebuilt(mdata, rna=_appended(mdata["rna"], empty))
    with pytest.warns(UserWarning, match=r"mdata\['rna'\].X has 3 cells with no counts"):
        ra.tl.rot_align(mdata, **OPTIONS)
    mdata = round_trip(mdata, tmp_path)
    assert np.abs(plan_of(mdata) - np.pad(expected, ((0, 0), (0, 3)))).sum() < 5e-3
    assert np.isnan(mdata["rna"].obsm["X_rot"][80:]).all()
    assert ra.get.joint(mdata).n_obs == 160
    ra.tl.transfer_labels(mdata, "cell_type", to="rna")
    assert list(mdata["rna"].obs["cell_type_rot"].isna()) == [False] * 80 + [True] * 3


def from_arrays(source, target):
    return assemble(
        {
            "left": AnnData(source),
            "right": AnnData(target, var=pd.DataFrame(index=[f"r{i}" for i in range(target.shape[1])])),
        }
    )


def test_one_feature_is_matched_in_order():
    rng = np.random.default_rng(0)
    mdata = from_arrays(rng.exponential(size=(100, 1)), rng.exponential(size=(120, 1)))
    ra.tl.rot_align(mdata)
    assert np.corrcoef(mdata["left"].X[:, 0], mdata["left"].obsm["X_rot"][:, 0])[0, 1] > 0.85


@pytest.mark.parametrize(("distinct", "copies", "seed"), [(20, 6, 0), (37, 3, 1), (101, 2, 0)])
def test_duplicate_cells_land_together(mdata, distinct, copies, seed):
    doubled = from_arrays(np.tile(mdata["source"].X[:distinct], (copies, 1)), mdata["target"].X)
    ra.tl.rot_align(doubled, rng=seed)
    mapped = doubled["left"].obsm["X_rot"].reshape(copies, distinct, -1)
    assert np.ptp(mapped, axis=0).max() < 1e-3
    assert mapped[0].var(axis=0).sum() > 0.3 * mdata["target"].X.var(axis=0).sum(), "but not all on one point"


@pytest.mark.parametrize("sizes", [(30, 30_000), (30_000, 30)])
def test_few_cells_against_many(sizes):
    large = ra.datasets.simulate(30_000)
    mdata = from_arrays(large["source"].X[: sizes[0]], large["target"].X[: sizes[1]])
    ra.tl.rot_align(mdata, init=large.uns["planted_M"])
    assert np.abs(ra.get.coupling(mdata).T @ np.ones(sizes[0]) - 1 / sizes[1]).sum() < 2e-3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a.X.__setitem__((slice(3, 5), 0), np.nan), r"mdata\['source'\].X has NaN in 2 cells \(first: 'cell"),
        (lambda a: a.X.__setitem__((3, 0), np.inf), "infinite values in 1 cell "),
        (lambda a: a.X.fill(2.5), r"mdata\['source'\].X is constant"),
        (lambda a: a.X.fill(0), "is constant"),
        (lambda a: setattr(a, "X", None), "is None. Name a representation"),
        (lambda a: setattr(a.obs, "index", ["same"] * 200), "duplicate cell names.*obs_names_make_unique"),
        (lambda a: a._inplace_subset_obs(slice(4)), "too few cells"),
    ],
)
def test_bad_data_is_named_and_nothing_is_written(mdata, spoil, message):
    spoil(mdata["source"])
    before = fingerprint(mdata)
    with pytest.raises(ValueError, match=message):
        ra.tl.rot_align(mdata)
    assert fingerprint(mdata) == before


@settings(max_examples=40)
@given(
    sizes=st.tuples(st.integers(8, 60), st.integers(10, 60)),
    widths=st.tuples(st.sampled_from([1, 2, 5, 40]), st.sampled_from([1, 3, 9, 310])),
    dtype=st.sampled_from(["int8", "float32", "float64", "bool"]),
    container=st.sampled_from([np.asarray, sp.csr_matrix, sp.csc_matrix]),
    structure=st.sampled_from(
        [
            {},
            {"penalty": "l1", "sparsity": 0.7},
            {"penalty": "l12"},
            {"penalty": "nuclear"},
            {"penalty": "orthogonal"},
            {"penalty": "rank", "rank": 2},
        ]
    ),
    options=st.fixed_dictionaries(
        {
            "epsilon": st.sampled_from([0.005, 0.05, 2.0]),
            "guide": st.sampled_from([0, 0.5, 1]),
            "init": st.sampled_from(["random", "random", "search"]),
            "balance": st.sampled_from([1, 1, 0.8]),
            "solver": st.sampled_from(["auto", "stream", "landmark", "stochastic"]),
            "pairs": st.sampled_from([None, [("0", "1")], "obs_names"]),
            "max_iter": st.just(10),
            "rng": st.integers(0, 9),
        }
    ),
)
def test_any_request_gives_a_valid_result_or_one_of_our_errors(
    sizes, widths, dtype, container, structure, options, tmp_path_factory
):
    rng = np.random.default_rng(options["rng"])
    mdata = from_arrays(
        *(
            container((rng.exponential(2, shape) * (rng.random(shape) < 0.7)).astype(dtype))
            for shape in zip(sizes, widths, strict=True)
        )
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(no counts|did not converge|missed the)")
        # Pairs of random cells are rightly not borne out.
        warnings.filterwarnings("ignore", message="The alignment is doubtful")
        try:
            ra.tl.rot_align(mdata, **structure, **options)
        except ValueError as error:
            ours = ("too few cells", "all zero", "out of range", "is constant", "pairs no cell")
            assert any(cause in str(error) for cause in ours), error  # noqa: PT017
            assert "rot" not in mdata.uns
            return
    mdata = round_trip(mdata, tmp_path_factory.mktemp("fit"))
    plan = plan_of(mdata)
    assert plan.sum() == pytest.approx(1, abs=1e-3)
    for axis, adata in zip((1, 0), mdata.mod.values(), strict=True):
        fitted = adata.obs["rot_weight"].notna().to_numpy()
        assert np.isfinite(adata.obsm["X_rot"][fitted]).all()
        wanted = adata.obs["rot_weight"] * (1 if options["balance"] == 1 else adata.obs["rot_mass"])
        assert np.abs(plan.sum(axis=axis) - wanted).sum() < 2e-3


@pytest.mark.parametrize("convert", [sp.csr_matrix, sp.csc_matrix, lambda x: x.toarray()])
def test_cells_with_no_counts_are_left_out_of_an_embedding_of_those_counts(convert, monkeypatch):
    monkeypatch.setattr("rotalign._read._matrix.ENTRIES_PER_BLOCK", 5000)
    rna = clean()["rna"]
    values = sp.diags(1.0 * (np.arange(80) % 30 > 0)) @ rna.X
    axes = np.random.default_rng(0).normal(size=(320, 30))
    obsm = {"X_pca": values @ axes - 3, "X_other": rna.X @ axes}
    mdata = rebuilt(clean(), rna=AnnData(convert(values), obs=rna.obs, var=rna.var, obsm=obsm))
    with pytest.warns(UserWarning, match=r"mdata\['rna'\].X has 3 cells with no counts"):
        ra.tl.rot_align(mdata, **OPTIONS)
    assert list(np.flatnonzero(mdata["rna"].obs["rot_mass"].isna())) == [0, 30, 60]
    assert np.isfinite(ra.tl.impute(mdata, obsm="X_rot").X).all()
    ra.tl.rot_align(mdata, use_rep={"rna": "X_other"}, **OPTIONS)
    assert mdata["rna"].obs["rot_mass"].notna().all()


def test_constant_features_hide_neither_counts_nor_a_small_panel():
    def fitted(padding):
        adt, rna = clean().mod.values()
        proteins = AnnData(np.c_[np.log1p(adt.X.toarray()), np.zeros((80, 300 * padding))], obs=adt.obs)
        genes = AnnData(np.c_[rna.X.toarray(), np.full((80, padding), 0.5)], obs=rna.obs)
        mdata = assemble({"adt": proteins, "rna": genes})
        ra.tl.rot_align(mdata, **OPTIONS | {"init": np.eye(30, proteins.n_vars)})
        return plan_of(mdata)

    assert np.abs(fitted(1) - fitted(0)).sum() < 5e-3


def test_a_copy_of_a_backed_file_is_whole(expected, tmp_path):
    mdata = clean()
    mdata.obsm["table"] = pd.DataFrame({"a": np.arange(80.0)}, mdata.obs_names)
    mdata.obsp["graph"], mdata.varm["loadings"], mdata.var["note"] = sp.eye(80, format="csr"), np.ones((332, 2)), 1
    save(mdata, tmp_path)
    with quiet_mudata():
        backed = mudata.read_h5mu(tmp_path / "saved.h5mu", backed="r")
    copy = ra.tl.rot_align(backed, copy=True, **OPTIONS)
    part = ra.tl.rot_align(backed[:50], copy=True, **OPTIONS)
    backed.file.close()
    assert np.abs(plan_of(copy) - expected).sum() < 5e-3
    for result, size in ((round_trip(copy, tmp_path), 80), (part, 50)):
        assert list(result.obsm["table"]["a"]) == list(range(size))
        assert (result.obsp["graph"].sum(), result.varm["loadings"].sum(), result.var["note"].sum()) == (size, 664, 332)


def test_a_stacked_third_modality_that_reuses_names_gets_no_coordinates():
    parts = dict(clean().mod)
    parts["rna"].obs_names = "own" + parts["rna"].obs_names
    with warnings.catch_warnings(action="ignore"):
        mdata = mudata.MuData(parts | {"third": parts["adt"].copy()}, axis=1)
    ra.tl.rot_align(mdata, **OPTIONS)
    np.testing.assert_array_equal(np.isnan(mdata.obsm["X_rot"][:, 0]), np.ravel(mdata.obsmap["third"]) > 0)


def test_odd_columns_do_not_stop_the_joint_object(aligned):
    obs = aligned["source"].obs
    obs["lists"], obs["mixed"], obs[7], obs["modality"] = [[1, 2]] * 200, [1, "1"] * 100, 0.5, "mine"
    found = ra.get.joint(aligned).obs.iloc[1]
    assert list(found[["lists", "mixed", "7", "modality_own", "modality"]]) == ["[1, 2]", "1", 0.5, "mine", "source"]
    ra.tl.transfer_labels(aligned, "mixed", to="target")
    assert list(aligned["target"].obs["mixed_rot"].cat.categories) == ["1"]


@pytest.mark.parametrize("options", [{"shared_rep": {"source": "a"}}, {"label_key": ["cell_type"]}, {"weights_key": 1}])
def test_a_name_must_be_one_string(mdata, options):
    with pytest.raises(TypeError, match="one (name|string)"):
        ra.tl.rot_align(mdata, **options)
