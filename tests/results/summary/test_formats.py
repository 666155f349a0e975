import pytest

from dcalreg import OptionError, compare
from tests.inference.plain_fits import aipw

RESULTS = aipw("año 中")


@pytest.mark.parametrize(
    ("suffix", "method", "opening"),
    [
        (".tex", "as_latex", b""),
        (".html", "as_html", b'<meta charset="utf-8">\n'),
        (".md", "as_markdown", b""),
        (".csv", "as_csv", b"\xef\xbb\xbf"),
        (".TXT", "as_text", b""),
    ],
)
def test_tables_write_their_own_files_in_utf8(suffix, method, opening, tmp_path):
    path = tmp_path / f"table{suffix}"
    for table in (RESULTS.summary(), compare(RESULTS), RESULTS.sensitivity().summary()):
        table.save(str(path))
        assert path.read_bytes() == opening + getattr(table, method)().rstrip("\n").encode() + b"\n"
        assert "año 中".encode() in path.read_bytes()


def test_a_saved_latex_table_takes_a_label(tmp_path):
    compare(RESULTS, title="Effects").save(tmp_path / "table.tex", label="tab:main")
    assert rb"\label{tab:main}" in (tmp_path / "table.tex").read_bytes()


@pytest.mark.parametrize(
    ("name", "label", "message"),
    [
        ("table.docx", None, "Word opens .html"),
        ("table", None, "Cannot tell the format"),
        ("table.csv", "a", "key for LaTeX"),
        ("table.tex", "a", "needs a title"),
    ],
)
def test_a_refusal_leaves_the_old_file(name, label, message, tmp_path):
    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(OptionError, match=message):
        compare(RESULTS).save(tmp_path / name, label=label)
    assert (tmp_path / name).read_bytes() == b"old"
