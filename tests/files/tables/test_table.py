import re

import numpy as np
import pandas as pd
import pytest

from cv4q.files.tables.read import parse_table
from cv4q.files.tables.table import RequiredColumns

VALUES = [[1.5, -0.25], [-1.5, 0.001]]


def numbers(text):
    table = parse_table(text.encode(), "t.csv", RequiredColumns(["weight"]))
    assert len(table.header) == 2
    return table.numbers([table.column("weight"), table.column("x")]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "weight,x\n1.5,-0.25\n-1.5,1e-3",
        "X\tWEIGHT\n-0.25\t1.5\n.001\t-1.5\n",
        "weight;x\n1,5;-0,25\n-1,5;1,0E-03\n",
        'weight,x\n"1,5","-0,25"\n"-1,5","0,001"\n',
        "weight|x\n1.5|-0.25\n-1.5|0.001\n",
        "sep=:\nweight:x\n1.5:-0.25\n-1.5:0.001\n",
        ' "weight" , "x" \n 1.5 , "−0.25"\n–1.5,\xa00.001\n',
        'The weight of run "7\nshots,1024\nWeight, and x\n\nweight,x\n1.5,-0.25\n-1.5,0.001\n',
        '# made by "me\nweight,x\n1.5,-0.25\n# a "remark, or two\n#more\n-1.5,0.001\n',
        ";;;;\n;weight;;x;\n;1.5;;-0.25;\n;;;;\n  \n;-1.5;;0.001;;;\n",
        "weight,x\n1.5,-0.25,\n-1.5,0.001,\n",
        ",Unnamed: 0,weight,x\n0,7,1.5,-0.25\n1,3,-1.5,0.001\n",
        '"";"weight";"x"\n"1";1,5;-0,25\n"2";-1,5;0,001\n',
        '"weight" "x"\n"1" 1.5 -0.25\n"2" -1.5 0.001\n',
        "# weight x\n 1.5e+00   -2.5e-01\n-1.5e+00 1e-03\n",
        "```csv\nweight,x\n1.5,-0.25\n-1.5,0.001\n```\n",
    ],
)
def test_every_spelling_gives_the_same_numbers(text):
    assert numbers(text) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n \n", "t.csv is empty"),
        ("weight,x\n", "no rows below its header"),
        ("1.5,0.25\n1.5,0.5\n", "no header line"),
        ("Title\nwieght;x\n1;2\n", "line 2: the header lacks the column 'weight'; it has 'wieght', 'x'"),
        ("1.5,0.25\nweight,x\n1.5,0.5\n", "line 1: '1.5,0.25' looks like data"),
        ("Title\nweight,x\n\n1,2\n1,\n", "line 5, column 'x': the cell is empty"),
        ("weight,x\n1,2\n#N/A,2\n", "line 3, column 'weight': '#N/A' is not"),
        ("weight,x\n1,2\n####,2\n", "line 3, column 'weight': '####' is not"),
        ("weight,x\n1,NaN\n", "line 2, column 'x': 'NaN' is not a finite number"),
        ("weight,x\n1,1e999\n", "'1e999' is not a finite number"),
        ("weight,x\n1,1_0\n", "'1_0' is not"),
        ("weight;x\n1;1.234,5\n", "without thousands separators"),
        ("weight;x\n1,234;1\n-1,234;0\n", "line 2, column 'weight': the comma in '1,234' may mark"),
        ("weight;x\n1.234;0,5\n", "Use one decimal mark"),
        ("weight,x\n1,0,5\n1,0,25\n", "line 2: the row has 3 cells.*decimal commas"),
        ("weight,x\n1,0,5\n2,1\n", "line 2: the row has 3 cells"),
        ("weight,x\n1,2\n1\n", "line 3: the row has 1 cell.*'x' has no value"),
        ('weight,x\n1,"2\n1,2"\n1,3\n', "line 2: a quote is not closed"),
        ('weight,x\n1,2\n1,"3', "line 3: a quote is not closed"),
        ("weight,x,x\n1,2,3\n", "2 columns are named 'x'"),
        ("weight,Weight\n1,2\n", "both 'weight' and 'Weight'"),
        ("weight,,x\n1,0.5,3\n", "column 2 has values but no name"),
        (",weight,x\n0,1,2\n1,1,2\nTotal,2,4\n", "line 4.*'Total' marks a summary"),
    ],
)
def test_refusals_say_where_and_why(text, message):
    with pytest.raises(ValueError, match=message) as error:
        numbers(text)
    assert re.match(r"t\.csv", str(error.value))


def test_another_column_settles_what_a_comma_means():
    assert numbers("weight;x\n1,234;0,5\n") == [[1.234, 0.5]]


def test_a_long_table_keeps_every_digit_and_line_number(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(5000, 2)), columns=["weight", "x"])
    frame.to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-16")
    table = parse_table((tmp_path / "a.csv").read_bytes(), "a.csv", RequiredColumns(["weight"]))
    assert np.array_equal(table.numbers([0, 1]), frame)
    assert np.array_equal(table.lines, np.arange(2, 5002))
