import json
import math

import pytest

from pipeline.gates.verdict import Gate, as_record, as_table, names_of_kind, read_record
from robot.errors import RefusedError


@pytest.mark.parametrize("comparison", ["<", "<=", ">="])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_value_that_is_not_finite_fails_and_is_stored_as_null(comparison, value):
    record = as_record([Gate("g", value, comparison, 1.0)], "hash")
    assert not record["passed"]
    assert json.loads(json.dumps(record, allow_nan=False))["gates"][0]["value"] is None


def test_the_table_gives_value_limit_and_verdict():
    rows = as_table([Gate("a", 1.0, "<", 1.0), Gate("b", 1.0, "<=", 1.0, "s")]).splitlines()
    assert rows[1].split() == ["a", "1", "<", "1", "FAIL"]
    assert rows[2].split() == ["b", "1", "s", "<=", "1", "pass"]


def test_a_newer_record_is_refused(tmp_path):
    (tmp_path / "gates.json").write_text('{"format_version": 2}')
    with pytest.raises(RefusedError, match="newer"):
        read_record(tmp_path)


def test_a_stored_gate_says_its_kind_or_else_its_name_does():
    records = [Gate("slip", 0, "<", 1, kind="twin").to_dict(), Gate("twin_x", 0, "<", 1).to_dict()]
    records += [{"name": name} for name in ("twin_parking", "twin_regression", "convergence")]
    assert names_of_kind(records, "twin") == {"slip", "twin_parking"}
    assert names_of_kind(records, "model") == {"twin_x", "convergence"}
