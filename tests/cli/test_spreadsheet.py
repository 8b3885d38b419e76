import pandas as pd
import pytest

from rotalign._types import Sides
from rotalign.cli._spreadsheet import read_table

NAMES = Sides(pd.Index(["CD8 a", "Fcé", "007", "NA"]), pd.Index(["CD8A", "FCER1A", "SEPT2", "007", "NA"]))
EXPECTED = [["CD8 a", "CD8A", 1.0], ["Fcé", "FCER1A", -0.5]]
PLAIN = "CD8 a,CD8A,1\nFcé,FCER1A,-0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, weighted=True):
        (path := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, NAMES, Sides("adt", "rna"), Sides("adt", "rna"), weighted=weighted).to_numpy().tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
        ),
        *(PLAIN.replace(",", separator) for separator in "\t;|"),
        PLAIN.replace("\n", "\r"),
        "sep=;\r\nCD8 a;CD8A;1\r\nFcé;FCER1A;-0,5\r\n",
        "My links, May,,\n\nprotein,gene,weight\n CD8 a ,\xa0CD8A,\n,,\nFcé,FCER1A,−0.5,,\n",
        '"","source","target","weight"\n"1","CD8 a","CD8A",1\n"2","Fcé","FCER1A",-0.5\n',
        '"CD8 a"   CD8A 1\nFcé FCER1A  -5e-1',
        "gene,protein\nCD8A,CD8 a\nFCER1A,Fcé,-.5",
        "weight,source,target\n1,CD8 a,CD8A\n-0.5,Fcé,FCER1A",
        ",0,1,2\n0,CD8 a,CD8A,1\n1,Fcé,FCER1A,-0.5\n",
    ],
)
def test_tables_as_people_save_them(read, content):
    assert read(content) == EXPECTED


def test_names_stay_text_and_a_header_orders_names_that_both_sides_have(read):
    assert read("007,NA", weighted=False) == [["007", "NA"]]
    assert read("rna,adt\n007,NA", weighted=False) == [["NA", "007"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("source,target\n", "names nothing"),
        ("CD8 b,CD8A\nFcé,FCER1A", "line 1: 'CD8 b' is not in adt. Did you mean 'CD8 a'"),
        (PLAIN + "\n007,2-Sep", "line 4: '2-Sep' is not in rna"),
        ("CD8 a;CD8A;1,234", "line 1: the comma in the weight is ambiguous"),
        ("CD8 a,CD8A,0,5", "ambiguous"),
        ("CD8 a,CD8A,strong", "holds 'strong'"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_by_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
