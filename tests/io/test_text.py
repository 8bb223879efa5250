import numpy as np
import pytest

from unfolded_sbl.io import read_array

TABLE = [[0.5, -1.25, 3.0], [12.0, 0.002, -7.75]]
PLAIN = "0.5,-1.25,3\n12,2e-3,-7.75\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(encoding))
        return read_array(path)

    return read


SPELLINGS = {
    "commas": PLAIN,
    "commas and spaces": PLAIN.replace(",", ", "),
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": "   0.5   -1.25 \t 3\n  12.0   0.002  -7.75\n",
    "decimal commas, semicolons": "0,5;-1,25;3\n12;0,002;-7,75\n",
    "decimal commas, tabs": "0,5\t-1,25\t3\n12\t0,002\t-7,75\n",
    "decimal commas, spaces": "0,5 -1,25 3\n12 0,002 -7,75\n",
    "decimal commas, quoted": '"0,5","-1,25",3\n12,"0,002","-7,75"\n',
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "a delimiter ends each line": PLAIN.replace("\n", ",\n"),
    "a header": "left,mid,right\n" + PLAIN,
    "a title and a header": "Run 3; day 2\n\nch 1,ch 2,ch 3\n" + PLAIN,
    "a padded title": "Gain,20,\n" + PLAIN,
    "a long title over spaces": "Data of run 3 in May\n" + PLAIN.replace(",", " "),
    "comments": "# 2 by 3\n" + PLAIN + "% end\n",
    "blank rows": "\n0.5,-1.25,3\n,,\n\n12,2e-3,-7.75\n\n",
    "pandas": ",0,1,2\n0,0.5,-1.25,3\n1,12,2e-3,-7.75\n",
    "pandas, filtered": ",a,b,c\n4,0.5,-1.25,3\n9,12,2e-3,-7.75\n",
    "R": '"a" "b" "c"\n"1" 0.5 -1.25 3\n"2" 12 2e-3 -7.75\n',
    "a named index": "index,a,b,c\n1,0.5,-1.25,3\n2,12,2e-3,-7.75\n",
    "an id from anywhere": "ID,a,b,c\n101,0.5,-1.25,3\n57,12,2e-3,-7.75\n",
    "an id over numbered columns": "id,0,1,2\n7.0,0.5,-1.25,3\n9.0,12,2e-3,-7.75\n",
    "an id of codes": "sample_id,a,b,c\n1a,0.5,-1.25,3\n2024-05,12,2e-3,-7.75\n",
    "an id named in a comment": "# id a b c\n4.0e+00 0.5 -1.25 3\n7.0e+00 12 2e-3 -7.75\n",
    "pandas, filtered and unnamed": ",0,1,2\n4,0.5,-1.25,3\n9,12,2e-3,-7.75\n",
    "pandas, saved twice": ",Unnamed: 0,0,1,2\n0,4,0.5,-1.25,3\n1,4,12,2e-3,-7.75\n",
    "pandas, reset twice": "level_0,index,a,b,c\n0,4,0.5,-1.25,3\n1,9,12,2e-3,-7.75\n",
    "pandas, two levels": ",,a,b,c\nx,1,0.5,-1.25,3\ny,1,12,2e-3,-7.75\n",
    "R, filtered": '"a" "b" "c"\n"4" 0.5 -1.25 3\n"9" 12 2e-3 -7.75\n',
    "R, without a header": '"4" 0.5 -1.25 3\n"9" 12 2e-3 -7.75\n',
    "R, and an id": '"id" "a" "b" "c"\n"4" 11 0.5 -1.25 3\n"9" 15 12 2e-3 -7.75\n',
    "a title in the second cell": ",Gains,\n" + PLAIN,
    "row labels": "Fz,0.5,-1.25,3\nCz,12,2e-3,-7.75\n",
    "a typeset minus": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "Fortran": "0.5D+00 -1.25D+00 3\n12 2.0D-03 -7.75\n",
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_table(read, text):
    assert read(text).tolist() == TABLE


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("header", ["", "a (µV),b (µV),c (µV)\n"])
def test_encodings(read, encoding, header):
    assert read(header + PLAIN, encoding).tolist() == TABLE


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5i\n3,4e-1-1i",
        "(1+2j),(-0.5j)\n(3+0j),(0.4-1j)",
        " (1.0+2.0j)  (0.0+-0.5j)\n (3.0+0.0j)  (0.4-1.0j)",
        "1.0 + 2.0i   0.0 - 0.5i\n3.0 + 0.0i   0.4 - 1.0i",
        "i;j\n1+2i;-0,5i\n3;0,4-1i",
    ],
)
def test_complex_numbers(read, text):
    assert read(text).tolist() == [[1 + 2j, -0.5j], [3, 0.4 - 1j]]


@pytest.mark.parametrize("unit", "ij")
def test_an_imaginary_unit_without_digits(read, unit):
    text = "i,i,3+i\n-i,2 - i,i\n".replace("i", unit)
    assert read(text).tolist() == [[1j, 1j, 3 + 1j], [-1j, 2 - 1j, 1j]]
    assert read(f"h,1+{unit}\ni,2\nj,{unit}\n").tolist() == [[1 + 1j], [2], [1j]]


@pytest.mark.parametrize("top", ["", "Run 3\n\n# volts\nid;a;b;\n"])
def test_a_long_plain_file_is_not_read_cell_by_cell(read, monkeypatch, top):
    monkeypatch.setattr("unfolded_sbl.io.text.numbers_of", None)
    table = np.random.default_rng(0).normal(size=(200, 2)).tolist()
    lines = [f"{3 * n};" * bool(top) + f"{a};{b};\n" for n, (a, b) in enumerate(table)]
    assert read(top + "".join(lines)).tolist() == table


def test_what_comes_late_in_a_long_file_still_counts(read):
    lines = "id,a,b,\n" + "".join(f"{n},0.5,1.5,\n" for n in range(200))
    assert read(lines + "#200,7,7,\n").shape == (200, 2)
    assert read(lines + "200,7,2i,\n")[-1].tolist() == [7, 2j]
    for last, fault in [("200,7,7,7", "line 2, column 4"), ("200,7,7,,7", "line 202")]:
        with pytest.raises(ValueError, match=fault):
            read(lines + last)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\nTrue,0.5\nFALSE,2\n", [[1, 0.5], [0, 2]]),
        ("true,guess\n4,0.5\n", [[4, 0.5]]),
        ("NO,CO\n0.5,3\n2,4\n", [[0.5, 3], [2, 4]]),
        ("year,a\n1990,0.5\n1995,2.5\n", [[1990, 0.5], [1995, 2.5]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,1,1\n1,0,1\n", [[0, 1, 1], [1, 0, 1]]),
        ("a,b\n5,2\n3,4\n", [[5, 2], [3, 4]]),
        ("0.0,0.5\n1.0,0.25\n", [[0, 0.5], [1, 0.25]]),
        ("volts\n1\n2\n", [[1], [2]]),
        ("1,5;\n2,25;\n", [[1.5], [2.25]]),
        ("7", [[7]]),
        ("nan,inf\n", [[np.nan, np.inf]]),
    ],
)
def test_data_is_not_mistaken_for_decoration(read, text, expected):
    np.testing.assert_array_equal(read(text), np.array(expected, dtype=float), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n\n1,5,3\n4,5\n7,8,9\n", "line 4, column 3: this row has 2 cells"),
        ("1,5\n4,5,6\n7,8\n", "line 2, column 3: this row has 3 cells"),
        ("1,5,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1\t5\t3\n4\t\t6\n", "line 2, column 2: the cell is empty"),
        (",5,3\n4,5,6\n7,8,9\n", "line 1, column 1: the cell is empty"),
        ('volts\n""\n0.5\n', "line 2, column 1: the cell is empty"),
        ("1,5,3\n4,five,6\n", "line 2, column 2: 'five' is not a number"),
        ("one,5,3\n4,5,6\n", "line 1, column 1: 'one' is not a number"),
        (",a,b\n0,1.5,2\n1,3,x\n", "line 3, column 3: 'x' is not a number"),
        ("N/A\n0.5\n", "line 1, column 1: 'N/A'"),
        ("0.5\n#DIV/0!\n0.25\n", "line 2, column 1: '#DIV/0!'"),
        ("0.5x\n0.25\n", "line 1, column 1: '0.5x'"),
        ("volts\nabout 0.5\n0.25\n0.75\n", "line 2, column"),
        ("0.5,(1.25)\n", r"line 1, column 2: '\(1.25\)'"),
        ("0.5,1_0\n", "line 1, column 2: '1_0'"),
        ("a,b\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        ("PK\x03\x04\x00\x00", "not text"),
    ],
)
def test_faults_are_located(read, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,25\n", "two numbers or one with a decimal comma"),
        ("1,234;5\n6;12,000\n", "decimals or thousands"),
        ("1.234,5;0,5\n", "decimals or thousands"),
        ("0,0.5,1.5\n1,2.5,3.5\n2,4.5,5.5\n", "an index or data"),
        ("id,a\n7,0.5\n7,1.5\n", "named 'id', so it may be an index or data"),
        ("index,a\n0.1,0.5\n0.2,1.5\n", "named 'index'"),
        ('"","X","a"\n"1",4,0.5\n"2",9,1.5\n', "named 'X'"),
        ("a b\n4 0.5 1\n9 1.5 2\n", "one more than the header"),
        ("a,id\n0.5,4\n1.5,9\n", "column 2: this column is named 'id'"),
        ("id,a\n" + "".join(f"{n},0.5\n" for n in range(99)) + "Total,49.5", "line 101: .* sum up"),
        ("i\n3+4i\n", "a name or the imaginary unit"),
        ("0,1,2\n0.5,1.5,2.5\n", "a header or data"),
    ],
)
def test_what_reads_two_ways_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)
