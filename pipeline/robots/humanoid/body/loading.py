"""A user's MJCF or URDF file as a compiled model, without the meshes that cannot be read."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np

from pipeline.twin.physics import unlogged
from pipeline.twin.world import read_mjcf
from robot import limits
from robot.errors import BadInputError
from robot.text import read_text

_NUMBERS = """body_pos body_quat body_ipos body_iquat body_mass body_inertia jnt_pos jnt_axis
jnt_range jnt_stiffness geom_pos geom_quat geom_size dof_armature dof_damping dof_frictionloss qpos0
key_qpos"""


@dataclass
class Source:
    """A compiled file, with what a URDF says about joints and MuJoCo leaves out.

    Attributes:
        speed_rad_s: The speed limits, by joint name.
        mimics: The names of the joints that follow another.
        notes: Lines for the user on what was mended.
    """

    model: mujoco.MjModel = field(init=False)
    speed_rad_s: dict[str, float] = field(default_factory=dict)
    mimics: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def listed(names: list[str], most: int = 6) -> str:
    """The first few names, and a count of the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def load(path: Path) -> Source:
    """The file's model, in which every body and joint has a name."""
    source, text = Source(), read_text(path, limits.MODEL).strip()
    try:
        with unlogged(), warnings.catch_warnings(action="ignore"):
            if re.match(r"(\s|<[?].*?>|<!--.*?-->|<!.*?>)*+<mujoco", text, re.DOTALL):
                spec = read_mjcf(path)
            else:
                spec = _read_urdf(ElementTree.fromstring(text), path, source)
            for kind, parts in (("body", spec.bodies), ("joint", spec.joints)):
                for index, part in enumerate(parts):
                    part.name = part.name or f"unnamed_{kind}_{index}"
            source.model = _compile(spec, source)
        source.model.jnt_range[:] = source.model.jnt_range.clip(-1e6, 1e6)  # Some write inf.
        for name in _NUMBERS.split():
            if not (np.abs(getattr(source.model, name)) < 1e9).all():
                raise ValueError(f"a value of {name} is NaN or far too large")
    except (ValueError, ElementTree.ParseError, mujoco.FatalError) as error:
        reason = " ".join(str(error).split()) if text else "the file is empty"
        raise BadInputError(f"it cannot be read as MJCF or URDF: {reason}") from error
    return source


def _read_urdf(robot: ElementTree.Element, path: Path, source: Source) -> mujoco.MjSpec:
    if robot.tag != "robot":
        raise ValueError(f"its outer element is <{robot.tag}>, and not <mujoco> or <robot>")
    if any("xacro" in element.tag for element in robot.iter()):
        raise ValueError("it holds xacro macros. Expand them first, with the xacro program")
    folder = next((each.get("meshdir", "") for each in robot.iterfind("mujoco/compiler")), "")
    robot[:] = [element for element in robot if element.tag in ("link", "joint")]
    for joint in robot.iterfind("joint"):
        name = joint.get("name", "")
        if joint.get("type") in ("floating", "planar"):
            joint.set("type", "fixed")
        for limit in joint.iterfind("limit"):
            source.speed_rad_s[name] = float(limit.get("velocity", 0))
        for mimic in joint.findall("mimic"):
            source.mimics.add(name)
            joint.remove(mimic)
    mended = [link.get("name", "") for link in robot.iterfind("link") if _mend_inertia(link)]
    if mended:
        source.notes.append(f"Changed: the impossible inertia of {listed(mended)}.")
    for link in robot.iterfind("link"):
        shapes = link.findall("collision") or link.findall("visual")
        link[:] = link.findall("inertial") + shapes
        for shape in shapes:
            shape.tag, shape.attrib = "collision", {}
            shape[:] = shape.findall("origin") + shape.findall("geometry")
    for mesh in robot.iter("mesh"):
        mesh.set("filename", str(_find_mesh(mesh.get("filename", ""), path, folder)))
    # A link with no inertial has no mass in URDF, and MuJoCo wants a little in each moving body.
    options = {"boundmass": "1e-6", "boundinertia": "1e-9", "inertiafromgeom": "false"}
    options |= {"fusestatic": "false", "strippath": "false"}
    ElementTree.SubElement(ElementTree.SubElement(robot, "mujoco"), "compiler", options)
    return mujoco.MjSpec.from_string(ElementTree.tostring(robot, encoding="unicode"))


def _mend_inertia(link: ElementTree.Element) -> bool:
    """Make the link's inertia one that a solid can have. Returns whether that changed it much."""
    inertia = link.find("inertial/inertia")
    if inertia is None:
        return False
    names = ["i" + "".join(sorted(row + column)) for row in "xyz" for column in "xyz"]
    given = np.reshape([float(inertia.get(name, 0)) for name in names], (3, 3))
    # An inertia is possible exactly if the second moments of its mass are positive.
    moments, axes = np.linalg.eigh(np.trace(given) / 2 * np.eye(3) - given)
    second = axes * np.maximum(moments, 1e-9 + 1e-6 * moments[-1]) @ axes.T
    possible = np.trace(second) * np.eye(3) - second
    inertia.attrib = {name: str(value) for name, value in zip(names, possible.flat, strict=True)}
    return bool(moments[0] < -1e-9 - 1e-3 * moments[-1])


def _find_mesh(name: str, path: Path, folder: str) -> Path:
    """Look for ever shorter ends of a mesh's path, beside the URDF and in the folders above it."""
    given = Path(name.split("://")[-1].replace("\\", "/"))
    bases = [path.resolve().parent / folder, *path.absolute().parents, *path.resolve().parents]
    ends = [Path(*given.parts[start:]) for start in range(len(given.parts))]
    return next((base / end for end in ends for base in bases if (base / end).is_file()), given)


def _compile(spec: mujoco.MjSpec, source: Source) -> mujoco.MjModel:
    spec.compiler.fusestatic = spec.compiler.discardvisual = False
    for geom in (*spec.geoms, *spec.sites, *spec.tendons, *spec.meshes):
        geom.material = ""
    for unused in (*spec.materials, *spec.textures, *spec.skins, *spec.sensors):
        spec.delete(unused)
    try:
        return spec.copy().compile()
    except ValueError:
        lost = [mesh for mesh in spec.meshes if not _readable(mesh, spec)]
    names = {mesh.name or Path(mesh.file).stem for mesh in lost}
    weighed = spec.compiler.inertiafromgeom != mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_FALSE
    for geom in [geom for geom in spec.geoms if geom.meshname in names]:
        massive = geom.density > 0 if np.isnan(geom.mass) else geom.mass > 0
        if weighed and massive and geom.parent.name != "world" and not geom.parent.explicitinertial:
            raise ValueError(
                f"the mass of {geom.parent.name} comes from the mesh {geom.meshname}, which is "
                "missing or unreadable. Supply the mesh, or give the body an <inertial>"
            )
        for pair in [pair for pair in spec.pairs if geom.name in (pair.geomname1, pair.geomname2)]:
            spec.delete(pair)
        spec.delete(geom)
    if files := listed(sorted({Path(mesh.file).name or mesh.name for mesh in lost}), 3):
        source.notes.append(f"Left out: meshes that are missing, or not STL or OBJ: {files}.")
    for mesh in lost:
        spec.delete(mesh)
    return spec.compile()


def _readable(mesh: mujoco.MjsMesh, spec: mujoco.MjSpec) -> bool:
    """Whether the mesh compiles. MuJoCo reads no ASCII STL, so it is given such a file's points."""
    path, alone = Path(spec.modelfiledir, spec.meshdir, mesh.file), mujoco.MjSpec()
    try:
        if path.suffix.lower() == ".stl" and (
            points := re.findall(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)", path.read_bytes())
        ):
            mesh.name, mesh.file = mesh.name or path.stem, ""
            mesh.uservert = np.unique(np.array(points, float), axis=0).ravel()
        alone.add_mesh(name="mesh", file=str(path) if mesh.file else "", uservert=mesh.uservert)
        alone.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH, meshname="mesh")
        alone.compile()
    except (ValueError, OSError):
        return False
    return True
