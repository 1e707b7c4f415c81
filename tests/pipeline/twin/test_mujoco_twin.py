"""The shared twin against plain MuJoCo and against mechanics."""

import io
import pickle
import re
from contextlib import contextmanager

import mujoco
import numpy as np
import pytest
from PIL import Image

from pipeline.config import load_config
from pipeline.robots import robot_of
from pipeline.twin import mujoco_twin
from pipeline.twin.search import Effort
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT
from tests.pipeline.twin.puck import MASS_KG, XML, PuckTwin, Spring, Thruster, idle
from zdp import Conditions, Ground, Scenario, Trial

USUAL = Conditions()
FALLING = XML.replace('gravity="0 0 0"', 'gravity="0 0 -10"')
SHAPES = 'type="box" size="0.2 0.1 0.05"'


@pytest.fixture(scope="module")
def pogo():
    return robot_of(load_config(ROOT / "examples/pogo.toml")).twin()


def one(twin, trial, law=idle, conditions=USUAL):
    return twin.run(law, [trial], conditions)[0]


def test_a_trial_is_what_plain_stepping_of_the_file_gives(pogo):
    law, sent = pogo.baseline("raibert")(), []

    class Recorded(pogo.controller):
        def control(self, state, eta):
            sent.append(super().control(state, eta))
            return sent[-1]

    twin = type("Recording", (type(pogo),), {"controller": Recorded})()
    trace = one(twin, Trial(1.2, velocity_m_s=0.4, drop_m=0.03), law)
    model = mujoco.MjModel.from_xml_path(str(ROOT / "examples/pogo.xml"))
    data, poses = mujoco.MjData(model), []
    data.qpos[1] += 0.03
    data.qvel[0] = 0.4
    for (data.ctrl,) in sent:
        poses.append(data.qpos.copy())
        mujoco.mj_step(model, data, 2)
    assert len(trace.steps.time_s) == 2
    np.testing.assert_allclose(trace.qpos, poses[::10], atol=1e-7)


def test_a_trial_is_the_same_alone_and_among_others(pogo):
    law, random = pogo.baseline("raibert")(), Conditions(randomise=True)
    trials = [
        Trial(1.5, pushes=((0.1, -300.0),), seed=1),
        Trial(1.2, ((0.0, 0.0), (0.3, 1.0)), ((0.5, 3.0),), seed=2, dither=(0.05,)),
        Trial(0.8, velocity_m_s=1.0, ground=Ground(0.1), seed=3),
        Trial(2.0, steps=2, seed=4),
    ]
    together = pogo.run(law, trials, random)
    assert [trace.upright for trace in together] == [False, True, True, True]
    assert len(together[3].steps.time_s) == 2 and together[3].time_s[-1] < 1
    for trace, trial in zip(together, trials, strict=True):
        alone = one(pogo, trial, law, random)
        assert trace.fall == alone.fall and np.array_equal(trace.qpos, alone.qpos)
        assert all(map(np.array_equal, trace.steps, alone.steps))


@pytest.mark.parametrize("tick_s", [0.004, 0.006])
def test_pushes_change_the_momentum_by_their_impulses(tick_s):
    trial = Trial(0.6, pushes=((0.03, 3.0), (0.09, (-1.0, 2.0, 0.5))), velocity_m_s=0.25)
    trace = one(PuckTwin(tick_s=tick_s), trial)
    momentum = MASS_KG * (trace.qpos[-1] - trace.qpos[-2])[:3] / np.diff(trace.time_s)[-1]
    assert momentum == pytest.approx([0.25 * MASS_KG + 2.0, 2.0, 0.5], abs=1e-9)


def test_a_randomised_robot_is_the_one_that_its_parameters_compile_to():
    world = PuckTwin().world()
    models = [world.randomised(0.2, seed) for seed in range(200)]
    for scales in np.array(
        [[m.body_mass[1] / MASS_KG, m.geom_friction[0, 0] / 0.7] for m in models]
    ).T:
        assert 0.8 <= scales.min() < 0.82 and 1.18 < scales.max() <= 1.2
    mass_kg = float(models[0].body_mass[1])
    compiled = mujoco.MjModel.from_xml_string(XML.replace(f'"{MASS_KG}"', f'"{mass_kg}"'))
    for name in ("body_inertia", "body_invweight0", "body_subtreemass"):
        np.testing.assert_allclose(getattr(models[0], name), getattr(compiled, name))
    trace = one(
        PuckTwin(spread=0.2), Trial(0.2, pushes=((0.0, 1.0),)), idle, Conditions(randomise=True)
    )
    assert np.diff(trace.qpos[-2:, 0]) / 0.04 == pytest.approx(1 / mass_kg)


def test_noise_has_its_size_on_its_joint_alone_and_none_when_exact(pogo):
    seen = []

    class Reading(pogo.controller):
        def control(self, state, eta):
            seen.append(np.hstack([state.qpos, state.qvel]))
            return np.zeros((len(eta), 2))

    attributes = {"controller": Reading, "noise": {"hip": (0.01, 0.3)}}
    twin, trials = (
        type("Noisy", (type(pogo),), attributes)(),
        [Trial(0.04, seed=i) for i in range(40)],
    )
    twin.run(idle, trials, USUAL)
    twin.run(idle, trials, Conditions(exact=True))
    noisy, exact = np.split(np.vstack(seen), 2)
    assert (noisy - exact).std(axis=0) == pytest.approx(
        [0, 0, 0, 0.01, 0, 0, 0, 0, 0.3, 0], rel=0.1
    )


@pytest.mark.parametrize("ground", [Ground(0.1), Ground(-0.1), Ground(0.0, 0.03, 5)])
def test_the_terrain_is_where_it_says_and_grips_like_the_floor(ground):
    lowered = re.sub('<geom type="plane".*', r'<body pos="0 0 -0.3">\g<0></body>', XML)
    world = PuckTwin(lowered).world(ground)
    data, found = world.at_start(), np.zeros(1, np.int32)
    for x in (0.45, 0.6, 1.3, 7.9):
        depth_m = mujoco.mj_ray(world.model, data, (x, 3, 5), (0, 0, -1), None, 1, -1, found)
        assert 5 - depth_m == pytest.approx(world.height_m(x))
        assert world.model.geom_friction[found[0], 0] == 0.7
    assert world.height_m(0.45) == -0.3 != world.height_m(7.9)


@pytest.mark.parametrize(
    "shape",
    [
        SHAPES,
        'type="sphere" size="0.2"',
        'type="capsule" size="0.1 0.3"',
        'type="cylinder" size="0.1 0.3"',
        'type="ellipsoid" size="0.1 0.2 0.3"',
        'type="mesh" mesh="wedge"',
    ],
)
def test_a_torso_of_any_shape_has_fallen_when_mujoco_finds_it_on_the_ground(shape):
    mesh = '<asset><mesh name="wedge" vertex="0 0 0 .4 0 0 0 .3 0 0 0 -.2"/></asset><worldbody>'
    xml = XML.replace(SHAPES, f'{shape} euler="0 30 0" contype="0" conaffinity="0"')
    twin = PuckTwin(xml.replace("<worldbody>", mesh))
    gap_m = mujoco.mj_geomDistance(twin.world().model, twin.world().at_start(), 0, 1, 9, None)
    clear, down = twin.run(idle, [Trial(0.04, drop_m=by - gap_m) for by in (0.005, -0.005)], USUAL)
    assert clear.upright and down.fall.cause == "the puck touched the ground"


def test_a_contact_pair_with_the_floor_holds_on_the_terrain_too():
    named = FALLING.replace('type="plane"', 'name="floor" type="plane"')
    named = named.replace(SHAPES, f'name="box" {SHAPES} contype="0" conaffinity="0"')
    paired = named.replace(
        "<sensor>", '<contact><pair geom1="box" geom2="floor"/></contact><sensor>'
    )
    trace = one(PuckTwin(paired, fallen=lambda _: {}), Trial(1.0, drop_m=-0.9, ground=Ground(0.1)))
    assert trace.qpos[-1, 2] == pytest.approx(0.05, abs=0.002)


def test_a_fall_says_when_and_how():
    def verdict(twin, law=idle, **trial):
        return twin.play(law, Scenario(lambda _: Trial(2.0, **trial), None), USUAL)[1].summary

    class Faulty(Thruster):
        def control(self, state, eta):
            return eta + (np.inf if state.time_s > 0.5 else 0)

    def fails_beyond(z):
        return np.where(z[:, :1] > 0.55, np.nan, 0)

    spinning = XML.replace("</mujoco>", '<keyframe><key qvel="0 0 0 0 1.5 0"/></keyframe></mujoco>')
    # It drops 0.95 m in 0.44 s, and turns by 1 rad in 0.67 s.
    assert verdict(PuckTwin(FALLING)) == "falls at 0.4 s, in step 5: the puck touched the ground"
    assert (
        verdict(PuckTwin(spinning))
        == "falls at 0.7 s, in step 7: the puck tilted by more than 1 rad"
    )
    assert verdict(PuckTwin(), fails_beyond, velocity_m_s=1.0).endswith(
        "policy's output was not finite"
    )
    assert re.match(
        "falls at 0.5 s.*controller's output was not", verdict(PuckTwin(controller=Faulty))
    )


def test_a_simulation_that_blows_up_is_a_fall_and_leaves_no_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trials = [Trial(0.4, pushes=((0.2, 1e13),)), Trial(0.4, pushes=((0.0, 1e13),)), Trial(0.4)]
    late, early, calm = PuckTwin().run(idle, trials, USUAL)
    assert str(late.fall) == "falls at 0.2 s, in step 3: the simulation blew up"
    assert early.fall.cause == late.fall.cause and calm.upright
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xml": XML.replace("<freejoint/>", "<joint/>")}, "cannot move along both x and z"),
        ({"xml": re.sub("<actuator>.*</actuator>", "", XML)}, "it has no actuator"),
        ({"xml": XML.replace('site="middle"', 'site="top"')}, "cannot be used: .*top"),
        ({"xml": XML.replace('"plane" size="0 0', '"box" size="9 9')}, "floor must be a geom of"),
        ({"xml": XML.replace("<option", '<option timestep="0"')}, "its timestep is 0 s"),
        ({"xml": XML[:-3]}, "cannot be used: XML"),
        ({"torso": "trunk"}, "no body 'trunk'.* It has puck"),
        ({"tick_s": 0.005}, "no multiple of the model's timestep"),
        ({"noise": {"knee": (1, 1)}}, "noise for 'knee'"),
    ],
)
def test_a_twin_that_cannot_work_says_why(changes, message):
    with pytest.raises(BadInputError, match=message):
        one(PuckTwin(**changes), Trial(0.1))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"sense": lambda _, state: state.sensor("foot")}, "no sensor 'foot'. It has velocity"),
        ({"sense": lambda _, state: None}, r"sense must return an array of shape \(1,\)"),
        ({"policy_input": lambda _, state: state.sensor("velocity")}, r"\(1, 2\), not \(1, 3\)"),
        ({"control": lambda _, state, eta: 1 / 0}, r"test_mujoco_twin.py, line \d+: ZeroDivision"),
    ],
)
def test_a_mistake_in_the_controller_is_named(method, message):
    with pytest.raises(BadInputError, match=message):
        one(PuckTwin(controller=type("Wrong", (Thruster,), method)), Trial(0.1))


def test_a_portable_twin_needs_no_file(pogo, tmp_path):
    from ray import cloudpickle

    twin, trial = type(pogo)(), Trial(0.8, velocity_m_s=1.0, ground=Ground(0.0, 0.02, 9))
    twin.model_file = tmp_path / "hopper.mjcf"
    twin.model_file.write_text(pogo.model_file.read_text(), "utf-16")
    sent = cloudpickle.dumps(twin.portable([trial]))
    twin.model_file.unlink()
    there = pickle.loads(sent)
    assert np.array_equal(one(there, trial).qpos, one(pogo, trial).qpos)
    assert one(there, there.scenario("slope", USUAL).trial(0), lambda z: z[:, :1] * np.nan).fall


def test_the_standard_scenarios_pass_a_good_baseline_and_fail_a_weak_one():
    twin, conditions = PuckTwin(), Conditions(hops=40)

    def passed(law, *names):
        return [twin.play(law, twin.scenario(n, conditions), conditions)[1].passed for n in names]

    assert passed(Spring(), "setpoint", "pushes", "endurance") == [True] * 3
    assert passed(Spring(0.01, 16.0), "setpoint", "pushes", "rough") == [False] * 3


def test_the_search_names_baselines_that_can_be_run():
    twin = PuckTwin()
    found = twin.search(["spring"], Effort(1, 1, 1, 1), lambda f, laws: [*map(f, laws)], print)
    laws = [twin.baseline(each["law"])() for each in found.records]
    assert Spring() in laws and len(set(laws)) == 2
    assert all(0.5 < each["reaching_s"] < 1.5 for each in found.records)


def test_the_animation_draws_the_models_own_geoms_where_they_are():
    twin = PuckTwin(FALLING)
    with Image.open(io.BytesIO(twin.animation(one(twin, Trial(1.0)), "a fall"))) as gif:
        green = []
        for frame in (0, gif.n_frames - 1):
            gif.seek(frame)
            red, value, _ = np.asarray(gif.convert("RGB")).transpose(2, 0, 1)
            green.append(np.argwhere((value > 200) & (red < 50)))
    high, wide = np.ptp(green[0], axis=0)
    assert wide / high == pytest.approx(4, rel=0.15)
    assert (green[1] - green[0].mean(axis=0)).mean(axis=0) / wide == pytest.approx(
        [0.95 / 0.4, 0], abs=0.15
    )


def test_the_viewer_gets_the_motion_and_closing_it_ends_the_trial(monkeypatch):
    shown = []

    @contextmanager
    def window(wanted):
        yield lambda model, data, body: shown.append(data.xpos[body, 0]) or data.time > 0.39

    monkeypatch.setattr(mujoco_twin, "viewer", window)
    scenario = Scenario(lambda _: Trial(5.0, velocity_m_s=1.0), None)
    assert PuckTwin().play(idle, scenario, Conditions(view=True))[1].summary == "stopped at 0.4 s"
    assert shown == pytest.approx(np.linspace(0, 0.4, 11))


@pytest.mark.parametrize("delay_s", [0.0, 0.002, 0.02])
def test_the_controls_arrive_after_the_delay(delay_s):
    trace = one(PuckTwin(delay_s=delay_s), Trial(0.2), lambda z: 0 * z[:, :1] + 10)
    # The thruster fires from 0.1 s on. Each step of 2 ms moves at the speed that it ends with.
    fired_s = 0.1 - delay_s
    assert trace.qpos[-1, 0] == pytest.approx(10 / MASS_KG * fired_s * (fired_s + 0.002) / 2)


def test_a_sensor_has_its_noise_and_an_offset_for_each_trial():
    seen = []

    class Reading(Thruster):
        def sense(self, state):
            seen.append(state.sensor("velocity"))
            return super().sense(state)

    twin = PuckTwin(controller=Reading, noise={"velocity": (0.1, 2.0)})
    twin.run(idle, [Trial(0.8, seed=seed) for seed in range(40)], USUAL)
    assert np.std(seen, axis=0).mean() == pytest.approx(0.1, rel=0.05)
    assert np.mean(seen, axis=0).std() == pytest.approx(2.0, rel=0.2)
