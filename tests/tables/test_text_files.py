import csv

import pandas as pd
import pytest

from osumcs_jax.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")


def read(tmp_path, content, columns=("age",), **options):
    (tmp_path / "pool.txt").write_bytes(content.encode())
    return read_table(tmp_path / "pool.txt", columns, **{"id": "id", **options})


def with_notes(notes, separator):
    rows = [["id", "age", "note"], *([str(i), str(20 + i), note] for i, note in enumerate(notes))]
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "notes",
    [
        ['"I feel fine, she said', "seen", 'wound of 2"', "seen"],
        ['"I feel fine', 'wound of 2"'],
        ["seen", '"never closed', "seen"],
        ['"Fine" she said', '5" by 2"'],
    ],
)
def test_a_quote_in_an_unquoted_tsv_is_a_character(tmp_path, notes):
    assert read(tmp_path, with_notes(notes, "\t"), text=["note"])["note"].tolist() == notes


@pytest.mark.parametrize("separator", ",;|")
def test_a_quote_that_swallows_rows_is_refused(tmp_path, separator):
    with pytest.raises(ValueError, match="one cell of lines 3 to 5"):
        read(tmp_path, with_notes(["seen", '"fine', "seen", 'wound of 2"'], separator))
    with pytest.warns(UserWarning, match="one cell of lines 2 to 3"):
        read(tmp_path, with_notes(['"fine', 'wound of 2"'], separator))


@pytest.mark.parametrize("separator", ",;\t")
def test_quoted_notes_stay_whole(tmp_path, separator):
    notes = ["Seen.\nTired, pale, thin\nAte, slept, left", ' said "no" , twice', "word " * 40_000, "1,5"]
    notes[3] = "Pasted:\n" + separator.join(["id", "age", "note", "ward", "bed"])
    limit = csv.field_size_limit()
    text = pd.DataFrame({"id": range(4), "age": 30, "note": notes}).to_csv(sep=separator, index=False)
    assert read(tmp_path, text, text=["note"])["note"].tolist() == notes
    assert csv.field_size_limit() == limit


def test_the_row_names_of_r_are_a_column_without_a_name(tmp_path):
    text = '"id"\t"age"\t"note"\n"1"\t100\t20\t"a \\"b\\" c"\n"2"\t101\t21\t"d"\n'
    assert read(tmp_path, text, ["age", "note"]).to_numpy().tolist() == [
        ["100", "20", 'a "b" c'],
        ["101", "21", "d"],
    ]
    with pytest.warns(UserWarning, match="row names: 'id' begins with '100'"):
        assert read(tmp_path, "id\tage\n1\t100\t20\n2\t101\t21\n")["age"].tolist() == ["20", "21"]
    with pytest.raises(ValueError, match="Line 2 has more cells"):
        read(tmp_path, "id,age\n1,20,5\n2,21,5\n")
    nameless = '"","age",\n"a",20,\n"b",21,\n'
    with pytest.raises(ValueError, match=r"row names.*--id ''"):
        read(tmp_path, nameless)
    assert read(tmp_path, nameless, id="", others=True)[""].tolist() == ["a", "b"]


def test_a_margin_that_a_spreadsheet_padded_is_left_out(tmp_path):
    assert read(tmp_path, "id,age,\n1,20,unclear\n2,21,\n,,done\n")["age"].tolist() == ["20", "21"]


def test_a_repeated_header_is_not_a_row(tmp_path):
    assert read(tmp_path, "id,age\n1,20\nid,age\n2,21\n")["age"].tolist() == ["20", "21"]


def test_totals_are_noticed_in_a_column_that_is_not_read(tmp_path):
    with pytest.raises(ValueError, match=r"Line 4 .* totals"):
        read(tmp_path, "name,age\nAnn,20\nBo,21\nTotal,41\n", id=None)


@pytest.mark.parametrize(("height", "age"), [("1,75", "1234"), ("1.75", "1.234")])
def test_a_column_that_is_not_read_settles_the_decimal_mark(tmp_path, height, age):
    assert read(tmp_path, f"id;age;height\n1;1.234;{height}\n")["age"].tolist() == [age]


def test_only_numbers_are_rewritten(tmp_path):
    text = "id;age;stage;icd\n1;1,5;T 1,2;1,10\n2;10²;1,2 b;038.9\n3;2;1 234 T;1 234\n"
    table = read(tmp_path, text, ["age", "stage"], text=["icd"])
    assert table["age"].tolist() == ["1.5", "10²", "2"]
    assert table["stage"].tolist() == ["T 1,2", "1,2 b", "1 234 T"]
    assert table["icd"].tolist() == ["1,10", "038.9", "1 234"]


def test_an_optional_column_may_be_absent(tmp_path):
    options = {"optional": ["comment"], "text": ["comment"]}
    assert list(read(tmp_path, "id,age\n1,20\n", **options)) == ["id", "age"]
    assert read(tmp_path, 'id,age,Comment\n1,20,"1,5"\n', **options)["comment"].tolist() == ["1,5"]


def test_apostrophes_that_are_not_ours_stay(tmp_path):
    assert read(tmp_path, "id,age\n=a,1\n'=a,2\n'b,3\n")["id"].tolist() == ["=a", "'=a", "'b"]
