"""Reading a humanoid from its file. The references are MuJoCo's own models of the same files."""

import re
import struct
from importlib import metadata
from xml.etree import ElementTree

import mujoco
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from pipeline.robots.humanoid.body.reading import BUILT_IN, read_body
from robot.errors import BadInputError

PLAIN = re.sub(r"<keyframe>.*</keyframe>", "", BUILT_IN.read_text(), flags=re.DOTALL)
PELVIS = '<body name="pelvis" pos="0 0 0.76">'


def changed(*edits, text=PLAIN):
    """The built-in robot after each (pattern, replacement)."""
    for pattern, replacement in edits:
        text, count = re.subn(pattern, replacement, text, flags=re.DOTALL)
        assert count, pattern
    return text


def added(section):
    return "</mujoco>", section + "</mujoco>"


def without(joints):
    return rf'<(joint name|motor joint)="\w*(?:{joints})"[^>]*>', ""


def feet_of(geoms):
    return r'<geom name="\w+_sole" class="sole"/>', geoms


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def from_text(text, **keys):
        (tmp_path / "robot.xml").write_text(text)
        return read_body(tmp_path / "robot.xml", **keys)

    yield from_text
    assert not (tmp_path / "MUJOCO_LOG.TXT").exists()


def standing(body):
    spec = mujoco.MjSpec.from_string(body.mjcf)
    spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1), priority=1)
    model = spec.compile()
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    mujoco.mj_forward(model, data)
    return model, data


def check_contract(body, sole_m=(0.18, 0.07)):
    model, data = standing(body)
    assert "file=" not in body.mjcf
    assert model.jnt_type.tolist() == [0] + [mujoco.mjtJoint.mjJNT_HINGE.value] * model.nu
    assert model.actuator_trnid[:, 0].tolist() == list(range(1, model.njnt))
    assert (model.actuator_gear[:, 0] == 1).all() and not model.actuator_ctrllimited.any()
    assert (model.dof_armature[6:] > 0).all() and (model.actuator_user > 0).all()
    assert data.sensor("attitude").data == pytest.approx([1, 0, 0, 0])
    assert data.subtree_com[1, :2] == pytest.approx([0, 0], abs=3e-3)
    for name, side in (("left_sole", 1), ("right_sole", -1)):
        assert data.site(name).xmat == pytest.approx(np.eye(3).ravel(), abs=1e-4)
        assert data.site(name).xpos[::2] == pytest.approx([0, 0], abs=1e-4)
        assert side * data.site(name).xpos[1] > sole_m[1] / 2
        assert 2 * model.site(name).size[:2] == pytest.approx(sole_m, abs=1e-3)
    data.qpos[2] -= 0.001  # Only the two feet then touch anything, and by that much.
    mujoco.mj_forward(model, data)
    assert set(model.geom_bodyid[data.contact.geom].flat) == {0, *model.site_bodyid[1:]}
    assert data.contact.dist.min() == pytest.approx(-0.001, abs=1e-4)
    return model, data


def check_same_robot(body, original):
    """In a random pose, both have the same mass matrix, and their feet the same places."""
    twin = mujoco.MjModel.from_xml_string(body.mjcf)
    names = [twin.joint(joint).name for joint in range(1, twin.njnt)]
    angles, facts = np.random.default_rng(0).uniform(-0.3, 0.3, len(names)), []
    for model in (twin, original):
        data, dofs = mujoco.MjData(model), [model.joint(name).dofadr[0] for name in names]
        data.qpos[[model.joint(name).qposadr[0] for name in names]] = angles
        mujoco.mj_forward(model, data)
        inertia = np.zeros((model.nv, model.nv))
        for row, unit in zip(inertia, np.eye(model.nv), strict=True):
            mujoco.mj_mulM(model, data, row, unit)
        left, right = (data.body(twin.body(foot).name) for foot in twin.site_bodyid[1:])
        apart = left.xmat.reshape(3, 3).T @ np.c_[right.xpos - left.xpos, right.xmat.reshape(3, 3)]
        inertia -= np.diag(model.dof_armature)
        facts.append((inertia[np.ix_(dofs, dofs)], apart, model.jnt_range[model.dof_jntid[dofs]]))
    for ours, theirs in zip(*facts, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-4)
    root = original.body(twin.body(1).name).rootid[0]
    assert twin.body_subtreemass[1] == pytest.approx(original.body_subtreemass[root], abs=1e-4)


def test_the_built_in_robot_has_its_stated_figures():
    body = read_body(None)
    model, data = check_contract(body)
    check_same_robot(body, mujoco.MjModel.from_xml_path(str(BUILT_IN)))
    assert body == read_body(BUILT_IN)
    assert model.body_subtreemass[1] == pytest.approx(33)
    assert model.numeric("leg_m").data == pytest.approx([0.68])
    assert model.actuator_forcerange[:6, 1].tolist() == [90, 90, 90, 130, 45, 45]
    assert data.joint("left_knee").xanchor[0] > data.joint("left_hip_pitch").xanchor[0] + 0.05
    assert data.joint("left_elbow").qpos == pytest.approx([-0.9])  # From the keyframe.
    assert "33.0 kg and 19 motors" in body.found[0] and "18.0 by 7.0 cm" in body.found[1]


def test_crossed_legs_collide_and_arms_do_not():
    model, data = standing(read_body(None))
    data.qpos[2] += 0.5
    data.joint("left_hip_roll").qpos, data.joint("right_shoulder_roll").qpos = -0.3, 0.8
    mujoco.mj_forward(model, data)
    pairs = {frozenset(model.body(b).name for b in model.geom_bodyid[c.geom]) for c in data.contact}
    assert {"left_shin", "right_shin"} in pairs
    assert not any("arm" in name for pair in pairs for name in pair)


def rotated(euler):
    return PELVIS, f'<body name="pelvis" pos="1 2 0.76" euler="{euler}">'


def turned_inside(angle):
    """The root's own frame faces another way than the robot."""
    return [
        ("<freejoint/>", f'<freejoint/><frame euler="0 0 {angle}">'),
        (r"</body>\s*</worldbody>", "</frame></body></worldbody>"),
    ]


SCENERY = (
    '<geom type="plane" size="0 0 1"/><body pos="2 0 0"><freejoint/><geom size=".1 .1"/></body>'
)
SPHERES = "".join(
    f'<geom type="sphere" size="0.005" pos="{x} {y} -0.045"/>'
    for x in (-0.06, 0.12)
    for y in (-0.035, 0.035)
)
TEE = (
    '<geom size="0.01" fromto="-0.06 0 -0.04 0.11 0 -0.04"/>'
    '<geom size="0.01" fromto="0.12 -0.035 -0.04 0.12 0.035 -0.04"/>'
)
TOE = (
    r'<geom name="\1_sole" type="box" pos="0.01 0 -0.035" size="0.07 0.035 0.015"/>'
    r'<body pos="0.08 0 -0.035"><joint name="\1_toe" axis="0 1 0" stiffness="9"/>'
    r'<geom type="box" pos="0.02 0 0" size="0.02 0.035 0.015"/></body>'
)
VARIATIONS = {
    "scenery": [("<worldbody>", "<worldbody>" + SCENERY)],
    "fixed to the world": [("<freejoint/>", "")],
    "held by a rig": [added('<equality><weld body1="pelvis"/></equality>')],
    "root turned": [rotated("0 0 2")],
    "facing -x": turned_inside(np.pi),
    "facing y": turned_inside(np.pi / 2),
    "tilted feet": [(r'(_foot" pos="0 0 -0.31")', r'\1 euler="0.1 0.3 0"')],
    "axes reversed": [('axis="0 1 0" range="0 2.6"', 'axis="0 -1 0" range="-2.6 0"')],
    "joint with a ref": [('range="0 2.6"', 'range="0.5 3.1" ref="0.5"')],
    "four spheres": [feet_of(SPHERES)],
    "T-shaped with no ankle roll": [feet_of(TEE), without("ankle_roll")],
    "toes": [(r'<geom name="(\w+)_sole" class="sole"/>', TOE)],
    "passive elbows": [(r'<motor joint="\w+_elbow"[^>]*>', "")],
    "tied arms": [added('<equality><joint joint1="left_elbow" joint2="right_elbow"/></equality>')],
    "names with markup": [("left_(knee|foot)", r"l&lt;\1&gt; &amp; &quot;é[1]")],
    "no names": [(r'<body name="\w+"', "<body")],
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_a_variation_stands_and_is_the_same_robot(read, name):
    text = changed(*VARIATIONS[name])
    body = read(text)
    model, data = check_contract(body)
    left_foot = model.site("left_sole").bodyid[0]
    assert model.joint(model.body_jntadr[left_foot]).name == "left_ankle_pitch"
    assert data.joint("left_hip_pitch").xanchor[2] == pytest.approx(0.93 * 0.68, abs=0.003)
    assert data.xpos[model.body_parentid[left_foot], 0] > 0.05  # The knee bends forward.
    locks = name in ("toes", "passive elbows", "tied arms")
    assert any(line.startswith("Locked") for line in body.found) == locks
    if name != "no names":
        check_same_robot(body, mujoco.MjModel.from_xml_string(text))


@pytest.mark.parametrize(
    "actuator, joint",
    [
        ('<position kp="80" kv="3" ctrlrange="0 2" forcerange="-120 120"', ""),
        ('<position kp="80" ctrlrange="0 2"', 'actuatorfrcrange="-120 120"'),
        ('<motor gear="60" ctrlrange="-2 2"', ""),
        ('<motor gear="-40" ctrlrange="-9 9" forcerange="-3 4"', ""),
    ],
)
def test_every_way_to_state_a_torque_limit(read, actuator, joint):
    motor = '<motor joint="left_knee" class="knee"', actuator + ' joint="left_knee"'
    model, _ = standing(read(changed(motor, ('name="left_knee"', f'name="left_knee" {joint}'))))
    assert model.actuator("left_knee").forcerange.tolist() == [-120, 120]
    assert not model.actuator_biasprm.any() and model.joint("left_knee").damping == [0.05]


def test_each_key_corrects_what_was_found(read):
    body = read(
        changed(rotated(f"{np.pi / 2} 0 0")),  # y is up, so the feet must be named.
        feet=("right_foot", "left_foot"),
        sole_m=(0.16, 0.05),
        posture={"*_elbow": -1.5},
        torque_nm={"left_knee": 111, "*_knee": 99, "waist_yaw": 0},
        speed_rad_s={"*ankle*": 12},
        hip_height=0.85,
    )
    model, data = check_contract(body, sole_m=(0.16, 0.05))
    assert model.body(model.site("left_sole").bodyid[0]).name == "left_foot"
    assert [0.09, 0.035, 0.015] in model.geom_size.tolist()  # The real sole is as it was.
    assert data.joint("right_elbow").qpos == [-1.5] and model.nu == 18
    assert model.actuator_forcerange[[3, 9], 1].tolist() == [111, 99]
    assert model.actuator_user[3:6, 0].tolist() == [25, 12, 12]
    assert data.joint("left_hip_pitch").xanchor[2] == pytest.approx(0.85 * 0.68 - 0.001, abs=1e-4)


def urdf(foot_mesh="package://bot/meshes/foot.stl"):
    """The built-in robot as a URDF, whose only shapes are a mesh in mm on each foot."""
    model, robot = mujoco.MjModel.from_xml_string(PLAIN), ElementTree.Element("robot", name="bot")

    def add(parent, tag, **values):
        texts = {key: " ".join(map(str, np.ravel(value))) for key, value in values.items()}
        return ElementTree.SubElement(parent, tag, texts)

    for body in map(model.body, range(1, model.nbody)):
        link = add(robot, "link", name=body.name)
        inertial, turn = add(link, "inertial"), Rotation.from_quat(body.iquat, scalar_first=True)
        full = turn.as_matrix() * body.inertia @ turn.as_matrix().T
        add(inertial, "origin", xyz=body.ipos)
        add(inertial, "mass", value=body.mass)
        pairs = zip(*np.triu_indices(3), strict=True)
        add(inertial, "inertia", **{f"i{'xyz'[a]}{'xyz'[b]}": full[a, b] for a, b in pairs})
        if body.name.endswith("foot"):
            add(add(add(link, "visual"), "geometry"), "mesh", filename="package://bot/foot.dae")
            geometry = add(add(link, "collision"), "geometry")
            add(geometry, "mesh", filename=foot_mesh, scale=[0.001] * 3)
        parent, joints = (
            model.body(body.parentid[0]).name,
            np.flatnonzero(model.jnt_bodyid == body.id),
        )
        for index in joints[joints > 0]:  # A URDF has a link after each joint.
            given, child = model.joint(index), body.name
            if index != joints[-1]:
                child = add(robot, "link", name=f"after_{given.name}").get("name")
            joint = add(robot, "joint", name=given.name, type="revolute")
            add(joint, "parent", link=parent)
            add(joint, "child", link=(parent := child))
            add(joint, "origin", xyz=body.pos * (index == joints[0]))
            add(joint, "axis", xyz=given.axis)
            effort, (lower, upper) = model.actuator_ctrlrange[index - 1, 1], given.range
            add(joint, "limit", lower=lower, upper=upper, effort=effort, velocity=10 + index)
    ElementTree.indent(robot)
    return ElementTree.tostring(robot, encoding="unicode")


def write_foot(path, binary):
    """A sole of 180 by 70 mm, under a wider and lopsided shoe."""
    sole = [(x, y, -50) for x in (-60, 120) for y in (-35, 35)]
    points = np.array([*sole, (130, 45, -40), (130, -45, -40), (-70, 0, -40), (0, 10, 0)], float)
    faces = points[ConvexHull(points).simplices]
    path.parent.mkdir()
    if binary:
        records = (struct.pack("<12fH", 0, 0, 0, *face.flat, 0) for face in faces)
        path.write_bytes(bytes(80) + struct.pack("<I", len(faces)) + b"".join(records))
    else:
        loops = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in face) for face in faces)
        facets = (f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
        path.write_text(f"solid foot\n{''.join(facets)}endsolid foot\n")


@pytest.mark.parametrize("binary", [True, False])
def test_a_urdf_with_a_mesh_foot(read, tmp_path, binary):
    write_foot(tmp_path / "meshes" / "foot.stl", binary)
    body = read(urdf())
    model, _ = check_contract(body)
    check_same_robot(body, mujoco.MjModel.from_xml_string(PLAIN))
    assert model.actuator_forcerange[:6, 1].tolist() == [90, 90, 90, 130, 45, 45]
    assert model.actuator_user[:3, 0].tolist() == [11, 12, 13]
    assert "armature" in "".join(body.found) and "Left out" not in "".join(body.found)
    drawn = {model.body(each).name for each in model.geom_bodyid}
    assert drawn >= {"torso", "left_thigh", "right_shin", "left_upper_arm", "right_forearm"}


def test_a_urdf_with_a_missing_mesh_and_an_impossible_inertia(read):
    text = changed((r'(<link name="torso">.*?ixx=")[^"]*', r"\g<1>5"), text=urdf())
    with pytest.raises(BadInputError, match=r"left_foot has no geometry.*twin\.sole_m"):
        read(text)
    body = read(text, sole_m=(0.2, 0.08))
    check_contract(body, sole_m=(0.2, 0.08))
    assert "inertia of torso." in body.found[-2] and "foot.stl" in body.found[-1]


def shell(attributes):
    return [
        ("<worldbody>", '<asset><mesh file="shell.stl"/></asset><worldbody>'),
        ("<freejoint/>", f'<freejoint/><geom name="shell" type="mesh" mesh="shell" {attributes}/>'),
    ]


def test_an_mjcf_with_a_missing_visual_mesh(read):
    body = read(changed(*shell('density="0"')))
    assert body.mjcf == read(PLAIN).mjcf and "shell.stl" in body.found[-1]


def test_a_scene_that_includes_a_robot_with_meshes(read, tmp_path):
    write_foot(tmp_path / "assets" / "foot.stl", binary=True)
    assets = (
        '<compiler meshdir="assets"/><asset><mesh file="foot.stl" scale=".001 .001 .001"/>'
        '<mesh file="lost.obj"/><texture name="paint" type="2d" file="lost.png"/>'
        '<material name="paint" texture="paint"/></asset><worldbody>'
    )
    lost = '<freejoint/><geom name="lost" type="mesh" mesh="lost" mass="0" material="paint"/>'
    shoes = feet_of('<geom type="mesh" mesh="foot"/>')
    (tmp_path / "parts.xml").write_text(
        changed(("<worldbody>", assets), ("<freejoint/>", lost), shoes)
    )
    body = read(
        '<!-- <robot> --><mujoco><include file="parts.xml"/>'
        '<worldbody><geom name="floor" type="plane" size="0 0 1"/></worldbody>'
        '<contact><pair geom1="floor" geom2="lost"/></contact></mujoco>'
    )
    check_contract(body)
    assert body.found[-1].endswith(": lost.obj.")


def hind_legs(match):
    return match[0] + match[0].replace('name="', 'name="hind_').replace('pos="0 ', 'pos="-0.4 ', 1)


WHOLE_LEG = r'<body name="%s_hip".*?(</body>\s*){4}'
TENDON = '<tendon><fixed><joint joint="left_knee" coef="1"/></fixed></tendon>'
ROD = '<equality><connect body1="left_foot" body2="left_thigh" anchor="0 0 0"/></equality>'
GEARS = '<equality><joint joint1="left_knee" joint2="left_hip_pitch"/></equality>'
BALL = '<geom type="{}" pos="0 0 -0.03" size="0.02 0.03 0.02"/>'
REFUSED = [
    ([(WHOLE_LEG % r"\w+", hind_legs)], {}, r"two legs, and this has 4.*twin\.feet"),
    ([(WHOLE_LEG % "left", ""), without("left_(hip|kn|ank)\\w+")], {}, "two legs, and this has 1"),
    ([added(ROD)], {}, "closed chain: left_knee is tied by a connect"),
    ([added(GEARS)], {}, "closed chain: left_hip_pitch is tied by a joint equality"),
    ([added(TENDON)], {}, "closed chain: left_knee is tied by a tendon"),
    ([('<motor joint="left_knee"[^>]*>', "")], {}, "have a motor, unlike left_knee"),
    ([('<motor ctrlrange="-45 45"/>', "")], {}, r"torque limit, unlike left_ankle.*torque_nm"),
    ([('name="left_hip_yaw"', 'name="left_hip_yaw" type="slide"')], {}, "hinge, unlike left_hip"),
    ([without("ankle_roll|hip_yaw")], {}, "too few joints"),
    ([feet_of(BALL.format("sphere"))], {}, "point feet"),
    ([feet_of(BALL.format("ellipsoid"))], {"sole_m": (0.2, 0.1)}, "point feet"),
    ([(' range="-0.9 0.6"', "")], {}, "like a wheel"),
    ([('range="0 2.6"', 'range="0 0.5"')], {}, r"range: left_knee, right_knee.*gait\.hip_height"),
    ([('pos="0 0 -0.32"', 'pos="0 0 nan"')], {}, "NaN"),
    (shell(""), {}, "mass of pelvis comes from the mesh shell"),
    ([("</actuator>.*", "")], {}, "cannot be read as MJCF or URDF"),
    ([("^.+", "")], {}, "the file is empty"),
    ([("^.+", "<sdf/>")], {}, "<sdf>"),
    ([("^.+", "<mujoco/>")], {}, "no joints"),
    ([], {"torque_nm": {"*knee": 10}}, r"too weak.*left_knee needs \d\d\.\d N m and has 10"),
    ([], {"torque_nm": {"elbow": 10}}, "twin.torque_nm: no joint matches 'elbow'.*left_elbow"),
    ([], {"speed_rad_s": {"*": 0}}, r"twin\.speed_rad_s: '\*' cannot be 0"),
    ([], {"feet": ("left_foot", "nose")}, "twin.feet is .* pelvis, left_hip"),
    ([], {"feet": ("left_foot", "left_shin")}, "twin.feet must name one body on each"),
    ([], {"feet": ("left_forearm", "right_forearm")}, "too few joints"),
    ([], {"sole_m": (0.2,)}, "a length and a width"),
    ([], {"sole_m": (18, 7)}, r"units of twin\.sole_m"),
    ([], {"posture": {"left_elbow": 90}}, "outside its range of -2.3 to 0"),
    ([], {"posture": {"left_knee": 1}}, r"gait\.hip_height poses the legs"),
    ([], {"hip_height": 1.2}, "between 0 and 1"),
]


@pytest.mark.parametrize("edits, keys, reason", REFUSED, ids=[each[2] for each in REFUSED])
def test_a_robot_that_cannot_work_is_refused_with_the_reason(read, edits, keys, reason):
    with pytest.raises(BadInputError, match=reason):
        read(changed(*edits), **keys)


@pytest.mark.parametrize(
    "edit, reason",
    [
        (('effort="130.0"', 'effort="0"'), r"unlike left_knee, right_knee.*twin\.torque_nm"),
        (('(name="left_knee"[^>]*>)', r'\1<mimic joint="right_knee"/>'), "tied by a mimic joint"),
        (("<link ", '<x:macro xmlns:x="http://ros.org/wiki/xacro"/><link '), "xacro"),
    ],
)
def test_a_urdf_is_refused_with_the_reason(read, edit, reason):
    with pytest.raises(BadInputError, match=reason):
        read(changed(edit, text=urdf()), sole_m=(0.18, 0.07))


def published(name):
    return next(each.locate() for each in metadata.files("example-robot-data") if each.name == name)


@pytest.mark.long
@pytest.mark.parametrize(
    "name, keys, sole_m",
    [
        ("talos_reduced.urdf", {}, (0.204, 0.124)),
        ("talos_reduced_box.urdf", {}, (0.21, 0.13)),
        ("g1_29dof_rev_1_0.urdf", {}, (0.17, 0.06)),
        ("icub.urdf", {"sole_m": (0.16, 0.07)}, (0.16, 0.07)),
        ("romeo_small.urdf", {"sole_m": (0.25, 0.12)}, (0.25, 0.12)),
        ("go2.urdf", {}, None),
        ("bolt.urdf", {}, None),
        ("panda.urdf", {}, None),
        ("tiago.urdf", {}, None),
    ],
)
def test_published_urdfs(name, keys, sole_m):
    path = published(name)
    if sole_m is None:
        with pytest.raises(BadInputError, match=r"has two legs|too few joints"):
            read_body(path, **keys)
        return
    model, _ = check_contract(read_body(path, **keys), sole_m)
    masses = ElementTree.parse(path).iterfind("link/inertial/mass")
    stated_kg = sum(float(mass.get("value")) for mass in masses)
    assert model.body_subtreemass[1] == pytest.approx(stated_kg, abs=1e-3)
