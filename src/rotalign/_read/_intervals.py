"""Where peaks and genes lie, and which peaks belong to which gene."""

import re
import warnings
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._checks import check_range, preview
from ._modality import INTERVAL, Modality
from ._text import readings

Annotation: TypeAlias = str | PathLike[str] | pd.DataFrame

UPSTREAM = 2000
_PLACE = ["chrom", "start", "end"]
_POSITION = re.compile(r"\d+(\.0)?|\d(\.\d+)?[eE]\+?\d\d?")
_GENE_NAMES = [re.compile(rf'(?:^|;)\s*{key}[\s=]"*([^";]+)') for key in ("gene_name", "Name", "gene", "gene_id")]


def feature_intervals(side: Modality) -> pd.DataFrame:
    """Return the features that have a position: from 10x's `interval`, from three columns, or from their names."""
    var = side.adata.var
    renamed = var.rename(columns=lambda name: str(name).lower()).rename(
        columns={"chromosome": "chrom", "chr": "chrom", "seqname": "chrom", "chromstart": "start", "chromend": "end"}
    )
    if "interval" not in var and set(_PLACE) <= set(renamed):
        table = renamed.loc[:, ~renamed.columns.duplicated()].filter([*_PLACE, "strand"])
    else:
        table = pd.Series(var.get("interval", var.index), dtype=object).astype(str).str.extract(INTERVAL)
    return _tidy(table.reset_index(drop=True).assign(name=var.index, column=np.arange(len(var))))


def read_annotation(genes: Annotation) -> pd.DataFrame:
    """Return the genes of a GTF, GFF or BED file, or of a table."""
    if isinstance(genes, pd.DataFrame):
        if missing := [name for name in _PLACE if name not in genes]:
            raise ValueError(f"`genes` lacks the columns {preview(missing)}. It needs chrom, start, end and name.")
        return _tidy(genes.assign(name=genes.get("name", genes.index)).reset_index(drop=True))
    path = Path(genes)
    text, *other_readings = readings(path)
    rows: list[tuple[object, ...]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(' \t",;') or line.lstrip(' "').startswith(("#", "track", "browser")):
            continue
        if row := _parse_line(line):
            rows.append(row)
        elif rows or re.search(r"\s\d+\s", line):  # else a title or a header
            raise ValueError(f"{path}, line {number}: {line[:60]!r} is neither GTF nor BED with a gene name. Mend it.")
    if not rows:
        raise ValueError(f"{path} has no tab-separated genes. Pass a GTF file, or a BED file with names in column 4.")
    table = pd.DataFrame(rows, columns=[*_PLACE, "name", "strand", "feature"])
    table = table[table["feature"] == "gene"] if (table["feature"] == "gene").any() else table
    if other_readings and not all(map(str.isascii, table["name"].dropna())):
        raise ValueError(f"{path} has gene names in an unknown encoding. Save it as UTF-8.")
    if table["name"].isna().all():
        raise ValueError(f"{path} names no genes. Each line needs a gene_name or a gene_id.")
    spans = table.groupby(["name", "chrom", "strand"], sort=False).agg({"start": "min", "end": "max"})
    return _tidy(spans.reset_index())


def peaks_of_genes(peaks: pd.DataFrame, genes: pd.DataFrame, upstream: int) -> pd.DataFrame:
    """Return the `column` of each peak that overlaps a gene or its promoter, with the `gene`."""
    import bioframe

    check_range("upstream", upstream, "[0, inf)", whole=True)
    strand = genes.get("strand", pd.Series(".", genes.index))
    # With no strand the promoter may be at either end.
    reach = genes[[*_PLACE, "name"]].assign(
        start=np.maximum(genes["start"] - upstream * (strand != "-"), 0), end=genes["end"] + upstream * (strand != "+")
    )
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        found = bioframe.overlap(peaks[[*_PLACE, "column"]], reach, how="inner", suffixes=("", "_gene"))
    table = pd.DataFrame({"column": found["column"].astype(int), "gene": found["name_gene"].astype(str)})
    return table.drop_duplicates().sort_values(["column", "gene"], ignore_index=True)


def _parse_line(line: str) -> tuple[str, int, int, str | None, str, str] | None:
    fields = [field.strip().strip('"').strip() for field in line.strip().split("\t" if "\t" in line else None)]
    # R writes 100000 as 1e+05.
    numbers = [int(float(field)) if _POSITION.fullmatch(field) else -1 for field in fields[:5]]
    if len(fields) >= 9 and min(numbers[3:5]) >= 0 > numbers[1]:
        name = next((match[1] for pattern in _GENE_NAMES if (match := pattern.search(fields[8]))), None)
        if name or fields[2] != "gene":
            return fields[0], numbers[3] - 1, numbers[4], name, fields[6], fields[2]  # GTF counts from 1
    elif len(fields) >= 4 and min(numbers[1:3]) >= 0 and fields[3]:
        return fields[0], numbers[1], numbers[2], fields[3], fields[5] if len(fields) > 5 else ".", "gene"
    return None


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Drop rows with no position, and spell "chr1" and "1" alike."""
    table = table.assign(**{edge: pd.to_numeric(table[edge], errors="coerce") for edge in _PLACE[1:]})
    table = table.dropna(subset=_PLACE).astype({"start": np.int64, "end": np.int64})
    chromosomes = table["chrom"].astype(str).str.replace(r"(?i)^chr", "", regex=True).replace("MT", "M")
    return table.assign(chrom=chromosomes.astype(object))[table["start"] <= table["end"]]
