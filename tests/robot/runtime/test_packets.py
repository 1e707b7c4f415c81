import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from robot.runtime.packets import decode_state, encode_command, wire_limit_nm


def test_both_packets_are_laid_out_as_the_board_has_them():
    command = encode_command((1, 2, 3, 4), (5, 6, 7), (8, 9, 10), 10.0)
    assert command == np.arange(1, 11, dtype="<f4").tobytes()
    for contact, touching in ((0.05, False), (0.2, True)):
        state = np.array([1, 2, 3, 4, 5, 6, 0, 0, -1, 0, contact, 0.25, -2], "<f4").tobytes()
        assert decode_state(state) == ((1, 2, 3), (4, 5, 6), (0, 0, -1, 0), touching, 0.25, -2)


def test_any_number_that_is_not_finite_spoils_a_state():
    good = np.array([0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0], "<f4")
    assert decode_state(good.tobytes())
    for index in range(13):
        for value in (np.nan, np.inf, -np.inf):
            bad = good.copy()
            bad[index] = value
            assert decode_state(bad.tobytes()) is None


@given(st.tuples(st.floats(), st.floats(), st.floats()), st.floats(0.01, 10))
def test_no_torque_on_the_wire_passes_the_limit(torques_nm, limit_nm):
    command = encode_command((1, 0, 0, 0), (0, 0, 0), torques_nm, wire_limit_nm(limit_nm))
    sent = np.array(struct.unpack("<10f", command)[7:])
    assert (np.abs(sent) <= limit_nm).all()
    wanted = np.clip(torques_nm, -limit_nm, limit_nm) if np.isfinite(torques_nm).all() else 0
    np.testing.assert_allclose(sent, wanted, rtol=1e-6, atol=1e-30)


def test_the_attitude_that_spells_spin_down_is_sent_otherwise():
    quat = (*struct.unpack("<2f", bytes([1, 2, 3, 4, 5, 6, 7, 8])), 0.6, 0.8)
    command = encode_command(quat, (0, 0, 0), (0.5, 0, 0), 1.0)
    assert list(command[:8]) != [1, 2, 3, 4, 5, 6, 7, 8]
    np.testing.assert_allclose(struct.unpack("<10f", command)[:8], (*quat, 0, 0, 0, 0.5), atol=1e-7)
