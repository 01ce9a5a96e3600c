"""The comparison of factorisers, which checks each solution itself, at a small size."""

from benchmarks import factorisers


def test_the_table_has_a_row_for_each_dimension_and_a_column_for_each_factoriser(capsys):
    factorisers.main(0.01)
    rows = [line for line in capsys.readouterr().out.splitlines() if "-D, n = " in line]
    assert [row.count(" / ") for row in rows] == [3, 3, 3]
