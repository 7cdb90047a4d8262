import gzip

import pytest

from cv4q import opening
from cv4q.opening import read_text

CONTENT = "name: Größe λ\nseed: 1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_and_line_ends(tmp_path, encoding, mark, end):
    (tmp_path / "a").write_bytes((mark + CONTENT.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "a") == CONTENT


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("symbol", ["Ü", "π", "±", "−", "\xa0", "⟨Z₀⟩"])
def test_utf_8_is_never_taken_for_a_code_page(tmp_path, symbol):
    text = "weight,x\n" + f"{symbol}0.5,{symbol}0.25\n" * 20
    (tmp_path / "a").write_bytes(text.encode())
    assert read_text(tmp_path / "a") == text


def test_a_legacy_code_page_is_read_but_not_silently(tmp_path):
    (tmp_path / "a").write_bytes("Größe in €".encode("cp1252"))
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert read_text(tmp_path / "a") == "Größe in €"


@pytest.mark.parametrize(("name", "encoding"), [("énergie è", "mac_roman"), ("測定値、平均", "shift_jis")])
def test_the_numbers_of_another_code_page_are_read(tmp_path, name, encoding):
    (tmp_path / "a").write_bytes(f"weight,{name}\n1.5,-0.25\n".encode(encoding))
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert read_text(tmp_path / "a").endswith("\n1.5,-0.25\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x14\x00", "compressed or no text file"),
        (gzip.compress(b"a,b", mtime=0), "compressed or no text file"),
        (CONTENT.encode("utf-16")[:-1], "cut short"),
        (b"a,b\n1,2\n" * 9 + b"\0\0", "zero bytes"),
        (b"a" * 101, "larger than"),
    ],
)
def test_refusals_name_the_file(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(opening, "MAX_BYTES", 100)
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=rf"a\.csv.*{message}"):
        read_text(tmp_path / "a.csv")


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(ValueError, match=r"Cannot read .*nowhere"):
        read_text(tmp_path / "nowhere")
