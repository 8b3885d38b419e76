"""A tissue section's spots, as each platform writes them, and the expression that two sections share."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from sklearn.preprocessing import StandardScaler

from .._utils._caller import option
from .._utils._checks import counted, preview, unknown
from .._utils._components import N_COMPS
from .._utils._logging import alert, log, warn
from .._utils._scaling import Projection, dense, varying_columns
from .._utils._types import Array, Operator, Sides
from ._assay import FEWEST_CELLS, Representation
from ._matrix import Matrix
from ._modality import PREPARED, Modality
from ._recipe import Recipe, varying_features
from ._values import JUDGED_CELLS, Scale, amounts_of, need_one_scale
from .links._find import find, link_sums
from .links._names import match_features

_DEFAULT_KEY = "spatial"
#: Columns of coordinates, in lower case. True distances come before places on a grid.
_PLATFORM_COLUMNS = (
    ("x_centroid", "y_centroid"),  # Xenium
    ("center_x", "center_y"),  # MERSCOPE
    ("centerx_global_px", "centery_global_px"),  # CosMx
    ("x_global_px", "y_global_px"),
    ("x_slide_mm", "y_slide_mm"),
    ("pxl_col_in_fullres", "pxl_row_in_fullres"),  # Visium
    ("imagecol", "imagerow"),
    ("array_col", "array_row"),
)
FIELD_COLUMN = re.compile(r"(?i)(fov|field([-_. ]?of[-_. ]?view)?|tile)s?([-_. ]?(id|name|labels?))?")
#: squidpy keeps the slide's coordinates in "spatial_fov", and spatialdata-io in "global".
_SLIDE_KEY = re.compile(r"(?i)fov|global|slide|stitch")
#: Even two fields side by side have most of the variance between them. Piled up, they have next to none.
_BETWEEN_FIELDS = 0.3
_OFF_TISSUE = {"0", "0.0", "false", "f", "no", "n", "off", "out", "background"}
_ON_TISSUE = {"1", "1.0", "true", "t", "yes", "y", "on", "in", "tissue"}
_UNMARKED = {"", "nan", "na", "<na>", "none"}
#: More links than this would only cost memory. Those seen in most spots are kept.
_MOST_LINKS = 2000


def coordinates(section: Modality, spatial_key: str) -> Representation:
    """Return a section's checked coordinates."""
    if section.adata.n_obs < FEWEST_CELLS:
        raise ValueError(
            f"{section.place} has too few spots to align: {section.adata.n_obs}. It needs {FEWEST_CELLS}; leave it out."
        )
    matrix = coordinate_matrix(section, spatial_key)
    if len(matrix.features) not in (2, 3):
        raise ValueError(f"{matrix.place} has {len(matrix.features)} columns. Coordinates have 2 or 3.")
    points = dense(matrix.read()).astype(np.float64)
    if not varying_columns(points).any():
        raise ValueError(f"{matrix.place} is constant: all spots lie on one point. Check {option('spatial_key')}.")
    if spatial_key in section.adata.obsm and _counts_from_fields(section, section.adata.obsm[spatial_key]):
        fault = f"{section.place}.obsm[{spatial_key!r}] counts from each field of view"
        if _counts_from_fields(section, points):
            warn(f"{fault}, so the fields lie on top of each other. Name the slide's in {option('spatial_key')}.")
        else:
            alert(f"{fault}, so the slide's coordinates are used: {matrix.place}.")
    return Representation(section, Recipe.unchanged(matrix, obsm=spatial_key), np.arange(len(points)), points)


def in_same_dimensions(sections: Sides[Representation]) -> Sides[Representation]:
    """Drop the constant depth of a section whose partner has no depth."""
    source, target = (side.values.shape[1] for side in sections)
    if source == target:
        return sections
    flat = Sides(*map(_without_depth, sections))
    if flat.source.values.shape[1] != flat.target.values.shape[1]:
        raise ValueError(
            f"{sections.source.modality.place} has {source} coordinates and {sections.target.modality.place} has "
            f"{target}. Give both the same number."
        )
    return flat


def _without_depth(section: Representation) -> Representation:
    varying = varying_columns(section.values)
    if varying.sum() != 2:
        return section
    points = section.values[:, varying]
    side = section.modality
    matrix = Matrix(points, side.place, side.adata.obs_names, pd.Index(section.recipe.features[varying]))
    return replace(section, recipe=Recipe.unchanged(matrix, obsm=section.recipe.obsm), values=points)


def coordinate_matrix(section: Modality, spatial_key: str) -> Matrix:
    """Find the coordinates in `obsm`, or else in the columns of `obs` that a platform writes."""
    adata = section.adata
    if spatial_key in adata.obsm:
        matrix = Matrix.of(adata, section.place, obsm=spatial_key)
        is_wide_table = isinstance(matrix.data, pd.DataFrame) and len(matrix.features) > 3
        if is_wide_table and (columns := _platform_columns(matrix.data)):
            return Matrix(matrix.data[columns], matrix.place, adata.obs_names, pd.Index(columns))
        if spatial_key == _DEFAULT_KEY and _counts_from_fields(section, matrix.data):
            return _on_the_slide(section) or matrix
        return matrix
    if spatial_key == _DEFAULT_KEY and (columns := _platform_columns(adata.obs)):
        return Matrix(adata.obs[columns], f"{section.place}.obs[{columns}]", adata.obs_names, pd.Index(columns))
    raise unknown(spatial_key, f"{section.place}.obsm", adata.obsm, f"Name the coordinates in {option('spatial_key')}.")


def _counts_from_fields(section: Modality, points: Any) -> bool:
    """Say whether the fields of view lie on top of each other, and not side by side."""
    obs = section.adata.obs
    name = next((name for name in obs if FIELD_COLUMN.fullmatch(str(name)) and obs[name].nunique() > 1), None)
    if name is None or points.ndim != 2 or points.shape[1] not in (2, 3):
        return False
    plane = pd.DataFrame(dense(points)[:, :2]).apply(pd.to_numeric, errors="coerce")
    centres = plane.groupby(pd.factorize(obs[name])[0]).transform("mean")
    return bool(centres.var().sum() < _BETWEEN_FIELDS * plane.var().sum())


def _on_the_slide(section: Modality) -> Matrix | None:
    """Find coordinates under which the fields lie side by side."""
    adata = section.adata
    found = [Matrix.of(adata, section.place, obsm=key) for key in sorted(adata.obsm) if _SLIDE_KEY.search(key)]
    if columns := _platform_columns(adata.obs):
        points = adata.obs[columns].to_numpy()
        found.append(Matrix(points, f"{section.place}.obs[{columns}]", adata.obs_names, pd.Index(columns)))
    return next((xy for xy in found if len(xy.features) in (2, 3) and not _counts_from_fields(section, xy.data)), None)


def _platform_columns(table: pd.DataFrame) -> list[str]:
    """Return the first pair that is filled in. Joining sections of two platforms leaves the other's columns empty."""
    names = {str(name).lower(): name for name in table.columns}
    for pair in _PLATFORM_COLUMNS:
        columns = [names[name] for name in pair if name in names]
        if len(columns) == len(pair) and table[columns].notna().to_numpy().any():
            return columns
    return []


def tissue_rows(section: Modality) -> Array:
    """Return the spots that `obs["in_tissue"]` does not mark as off the tissue."""
    every_row = np.arange(section.adata.n_obs)
    if "in_tissue" not in section.adata.obs:
        return every_row
    place = f"{section.place}.obs['in_tissue']"
    codes, marks = pd.factorize(section.adata.obs["in_tissue"], use_na_sentinel=False)
    words = [(mark.decode() if isinstance(mark, bytes) else str(mark)).strip().lower() for mark in marks]
    if unclear := sorted(set(words) - _OFF_TISSUE - _ON_TISSUE - _UNMARKED):
        warn(f"{place} holds {preview(unclear, 3)}, which is taken as on the tissue. Mark spots with 1 and 0.")
    rows = every_row[~np.isin(words, list(_OFF_TISSUE))[codes]]
    if len(rows) < FEWEST_CELLS:
        warn(f"{place} leaves {counted(len(rows), 'spot')} on the tissue, so all spots are used. Correct or drop it.")
        return every_row
    if off := len(every_row) - len(rows):
        log(f"{place} marks {counted(off, 'spot')} as off the tissue. They have no part in the fit.")
    return np.asarray(rows)


def _same_genes(sections: Sides[Modality], matrices: Sides[Matrix]) -> Sides[Array]:
    """Return the columns of the genes that both sections have, in the order of the source's names."""
    source, target = (side.var for side in sections)
    # Of genes with one name, the first stands for all. In a stack, each section has zeros for the others' peaks.
    source_columns, target_columns = (
        np.flatnonzero(~side.var.index.duplicated() & (side.kind != "atac" or varying_features(matrix)))
        for side, matrix in zip(sections, matrices, strict=True)
    )
    source_columns = source_columns[source.index[source_columns].argsort()]
    found = match_features(source.iloc[source_columns], target.iloc[target_columns])
    matched = (found >= 0) & ~pd.Index(found).duplicated()
    if not matched.any():
        raise ValueError(
            f"{sections.source.place} and {sections.target.place} have no shared genes: one has "
            f"{preview(source.index, 3) or 'none'} and the other {preview(target.index, 3) or 'none'}. "
            f"Name their genes alike (sum peaks by ra.pp.gene_activity), or pass {option('shared_rep')}."
        )
    return Sides(source_columns[matched], target_columns[found[matched]])


def shared_features(sections: Sides[Modality], layers: Sides[str | None], rows: Sides[Array]) -> Matrix:
    """Return these spots, the source's first, by the features that both sections measured."""
    sections = Sides(*map(Modality.with_layer, sections, layers))
    matrices = Sides(*(side.matrix for side in sections))
    # An outer join fills the features that a section lacks with zeros, which must not pass for its assay.
    assays = Sides(*map(_measured_part, sections, matrices))
    kinds = {"rna" if side.kind is None else side.kind for side in assays}
    if len(kinds) > 1 and (linked := _linked_features(assays, matrices, rows)):
        parts, names = linked
    else:
        parts, names = _same_features(sections, matrices, rows)
    values = sp.vstack([sp.csr_matrix(part) for part in parts], format="csr")
    return Matrix(values, " and ".join(side.place for side in sections), pd.RangeIndex(values.shape[0]), names)


def _measured_part(section: Modality, matrix: Matrix) -> Modality:
    var = section.var[varying_features(matrix)]
    with warnings.catch_warnings(action="ignore"):  # of duplicate names
        return replace(section, adata=AnnData(var=var, uns={PREPARED: section.prepared}), layer=None)


def _linked_features(
    assays: Sides[Modality], matrices: Sides[Matrix], rows: Sides[Array]
) -> tuple[list[Operator], pd.Index] | None:
    """Link two assays as cells are linked. Each is normalised in its own way, and then put on one scale."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # its advice is for cells
        table = find(assays).table
    if table.empty:
        return None
    names, sums = link_sums(table, Sides(matrices.source.features, matrices.target.features))
    parts = []
    for side, matrix, spots, summing in zip(assays, matrices, rows, sums, strict=True):
        recipe = Recipe.normalising(matrix, side.kind)
        parts.append(sp.csr_matrix(matrix.read(spots, recipe.normalise) @ summing))
    kept = np.sort(np.argsort(-parts[1].getnnz(axis=0), kind="stable")[:_MOST_LINKS])
    return [StandardScaler().fit_transform(part[:, kept].toarray()) for part in parts], names[kept]


def _same_features(
    sections: Sides[Modality], matrices: Sides[Matrix], rows: Sides[Array]
) -> tuple[list[Operator], pd.Index]:
    columns = _same_genes(sections, matrices)
    parts = [matrix.read(spots, columns=kept) for matrix, spots, kept in zip(matrices, rows, columns, strict=True)]
    for side, part in zip(sections, parts, strict=True):
        if not varying_columns(part).any():
            raise ValueError(
                f"The shared genes are constant in {side.place}. "
                f"Choose another {option('layer')}, or pass {option('shared_rep')}."
            )
    measured = varying_columns(parts[0]) & varying_columns(parts[1]) & ~matrices.source.controls[columns.source]
    if not measured.any():
        raise ValueError(
            f"{sections.source.place} and {sections.target.place} have no shared genes that vary in both. "
            f"Check their panels, or pass {option('shared_rep')}."
        )
    parts = [part[:, measured] for part in parts]
    scales = [Scale.of(part[:: max(part.shape[0] // JUDGED_CELLS, 1)], "rna") for part in parts]
    if need_one_scale(scales):
        parts = [amounts_of(part, scale.base) for part, scale in zip(parts, scales, strict=True)]
    return parts, sections.source.var.index[columns.source[measured]]


def joint_components(
    sections: Sides[Modality], rows: Sides[Array], held_out: Callable[[int], Array]
) -> tuple[Sides[Array], Sides[Array] | None, int]:
    """Return a joint PCA of the shared genes, the part of it that the `held_out` genes make, and their number.

    Raw counts are log-normalised first. Too few genes for a PCA are returned as they are, with no held-out part.
    """
    for side in sections:
        side.announce_source()
    matrix = shared_features(sections, Sides(*(side.layer for side in sections)), rows)
    recipe = Recipe.normalising(matrix, "rna").reducing(matrix, N_COMPS)
    log(f"Using {recipe.describe()} of {len(matrix.features):,} shared genes.")
    if recipe.projection is None:
        return _by_section(sections, rows, matrix, recipe), None, 0

    # A component is a sum over genes, so one pass gives both the whole and the hidden genes' part of it.
    axes = recipe.projection.axes
    offset = recipe.projection.offset
    is_hidden = held_out(len(axes))
    twofold = Projection(np.c_[axes, axes * is_hidden[:, None]], np.r_[offset, np.zeros_like(offset)])
    both = _by_section(sections, rows, matrix, replace(recipe, projection=twofold))
    whole = Sides(*(side[:, : len(offset)] for side in both))
    hidden = Sides(*(side[:, len(offset) :] for side in both))
    return whole, hidden, int(is_hidden.sum())


def _by_section(sections: Sides[Modality], rows: Sides[Array], matrix: Matrix, recipe: Recipe) -> Sides[Array]:
    components = dense(matrix.read(step=recipe))
    empty = ~recipe.has_counts(matrix)
    halves = Sides(*np.split(components, [len(rows.source)]))
    for side, half, blank in zip(sections, halves, np.split(empty, [len(rows.source)]), strict=True):
        if blank.any():
            warn(f"{side.place} has {counted(blank.sum(), 'spot')} with no counts. They are matched by position alone.")
            half[blank] = half[~blank].mean(axis=0)
    return halves


def stack_components(stack: Modality, rows: Array, layer: str | None, shared_rep: str | None) -> Array:
    """Return some spots' expression in a few columns, for the sections of one AnnData together."""
    if shared_rep:
        return dense(Matrix.of(stack.adata, stack.place, obsm=shared_rep).read(rows))
    return components(stack.with_layer(layer).matrix.take(rows))


def components(matrix: Matrix) -> Array:
    """Normalise genes, and reduce them."""
    return dense(matrix.read(step=Recipe.normalising(matrix, "rna").reducing(matrix, N_COMPS)))
