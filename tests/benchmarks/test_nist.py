"""NIST's certified fits, from the official starts."""

import pytest

from benchmarks import nist


@pytest.mark.parametrize("form", nist.FORMS)
@pytest.mark.parametrize("name", ["MGH10", "MISRA1A", "LANCZOS3"])
def test_a_certified_value_is_reached(name, form):
    assert nist.outcome(name, form) == "certified"


def test_the_command_counts_only_certified_values(capsys, monkeypatch):
    monkeypatch.setitem(nist.CERTIFIED, "BOXBOD", 1.0)
    assert nist.main(["--problems", "BOXBOD", "RAT42"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].replace(" ", "") == "|certified|1|1|1|"
