import pytest

from examples.columns import read_column


@pytest.mark.parametrize(
    ("data", "decimal"),
    [
        (b"a,Time\r\n1,2.5\r\n\r\n2,1200\r\n", None),
        ("Report\n\na\t time \n1\t2.5\n2\t1.2e3\n".encode("utf-16"), None),
        ("\ufeffTime;é\n2,5;x\n1.200;y\n".encode(), ","),
    ],
)
def test_forms_of_one_table(tmp_path, data, decimal):
    (tmp_path / "t.csv").write_bytes(data)
    assert list(read_column(tmp_path / "t.csv", "Time", decimal)) == [2.5, 1200]


@pytest.mark.parametrize(
    "text", ["a;Time\n1;1.200\n", "a,Time\n1,2,5\n", "a,Time\n1,\n", "a,Time\nTotal,3\n"]
)
def test_doubtful_rows_are_named(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match="Line 2"):
        read_column(tmp_path / "t.csv", "Time")
