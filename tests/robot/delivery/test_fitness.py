"""The pull and the runtime agree on which bundles can fly."""

import json

import pytest

from robot.errors import RefusedError
from robot.runtime.bundles import load_for_flight
from robot.runtime.settings import load_settings
from tests.robot.bundles import PASSED_GATE
from tests.robot.delivery.lab import Lab
from tests.robot.runtime.rig import gated_bundle, write_settings

UNFIT = {
    "never flew the twin": ({"gates": [PASSED_GATE]}, {"flight": {"require_twin_gates": False}}),
    "gated at 1.6 N m": ({"torque_limit_nm": 1.6}, {"board": {"torque_limit_nm": 1.6}}),
}


def publish(lab, mark, **changes):
    """To a channel of its own, which has no limits that this bundle could loosen."""
    bundle = gated_bundle(lab.folder / f"bundle{mark}", kp=mark / 1000, **changes)
    lab.registry.publish(bundle.folder, f"c{mark}", None)
    return "--channel", f"c{mark}"


@pytest.mark.parametrize("cause", UNFIT)
def test_a_bundle_that_cannot_fly_never_replaces_one_that_can(tmp_path, cause):
    (changes, tables), lab = UNFIT[cause], Lab(tmp_path)
    unfit, fit = publish(lab, 1, **changes), publish(lab, 2)

    first = lab.pull(*unfit)
    assert first.code == 0 and "warning" in first.err and cause in first.err
    assert cause in json.loads(lab.offline("--status", "--json").out)["unfit"]
    with pytest.raises(RefusedError, match=cause):
        load_for_flight(lab.store.current(), load_settings(write_settings(tmp_path)))

    assert lab.pull(*fit).err == ""
    for result in (lab.pull(*unfit), lab.pull("--pin", 1), lab.offline("--back")):
        assert result.code == 3 and cause in result.err and lab.running() == 2

    settings = write_settings(tmp_path, **tables)
    assert lab.pull(*unfit, "--settings", settings).err == ""
    assert load_for_flight(lab.store.current(), load_settings(settings)).version == 1
