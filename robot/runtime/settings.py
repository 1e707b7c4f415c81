"""The robot's settings file: addresses, motion capture, limits, folders and the gamepad."""

from __future__ import annotations

import ipaddress
import os
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from robot import archer
from robot.bundle import check_format
from robot.errors import BadInputError, RefusedError
from robot.preflight import Requirements
from robot.text import read_toml

FORMAT_VERSION = 1
BOARD_PORT = 4333
_PORTS = (1, 65535)
# By kind of gamepad control, the name of each code in linux/input-event-codes.h. The codes are the
# same on all pads, whereas a joystick device's own numbers differ from one kind of pad to the next.
_BUTTONS = "A B C X Y Z TL TR TL2 TR2 SELECT START MODE THUMBL THUMBR"
_AXES = "X Y Z RX RY RZ"
CONTROL_NAMES = {
    "button": {code: f"BTN_{name}" for code, name in enumerate(_BUTTONS.split(), 0x130)},
    "axis": {code: f"ABS_{name}" for code, name in enumerate(_AXES.split())},
}


def _setting(default: Any = MISSING, **rule: Any) -> Any:
    """Rules: `within` (low, high), `among` values, a kind of `address` or `control`, `optional`."""
    return field(default=default, metadata=rule)


@dataclass(frozen=True)
class BoardSettings:
    address: str = _setting(address="host")
    port: int = _setting(BOARD_PORT, within=_PORTS)
    local_address: str = _setting("0.0.0.0", address="interface")
    local_port: int = _setting(BOARD_PORT, within=_PORTS)
    torque_limit_nm: float = _setting(archer.TORQUE_LIMIT_NM, within=(0.01, 10))


@dataclass(frozen=True)
class MocapSettings:
    address: str = _setting(address="host")
    rigid_body_id: int = _setting(within=(0, 2**31 - 1))
    up_axis: str = _setting(among=("y", "z"))
    multicast: bool = _setting(True)
    local_address: str = _setting("0.0.0.0", address="interface")
    multicast_address: str = _setting("239.255.42.99", address="group")
    command_port: int = _setting(1510, within=_PORTS)
    data_port: int = _setting(1511, within=_PORTS)
    latency_s: float = _setting(0.005, within=(0, 0.05))
    stale_after_s: float = _setting(0.1, within=(0.02, 0.5))


@dataclass(frozen=True)
class FlightSettings:
    store: str = _setting("policies")
    logs: str = _setting("logs")
    swap_in_flight: bool = _setting(False)
    require_twin_gates: bool = _setting(True)
    arena_radius_m: float = _setting(3.0, within=(0.1, 100))
    stop_s: float = _setting(2.0, within=(0, 60))
    allow_less_torque: bool = _setting(False)
    learn_trim: bool = _setting(True)
    trim_file: str = _setting("trim.json")
    busy_wait: bool = _setting(False)
    arena_margin_m: float = _setting(1.0, within=(0.1, 100))


@dataclass(frozen=True)
class GamepadSettings:
    """A control is the names of some kernel codes, or the number that one kind of pad gives it."""

    device: str = _setting("", optional=True)
    reach_m: float = _setting(1.0, within=(0, 10))
    turn_rad: float = _setting(1.57, within=(0, 3.15))
    x_axis: int | str = _setting("ABS_Y", control="axis")
    y_axis: int | str = _setting("ABS_X", control="axis")
    yaw_axis: int | str = _setting("ABS_RX", control="axis")
    kill_button: int | str = _setting("BTN_TL BTN_TL2 BTN_START", control="button")
    trim_forward_button: int | str = _setting("BTN_Y", control="button")
    trim_back_button: int | str = _setting("BTN_A", control="button")
    trim_left_button: int | str = _setting("BTN_X", control="button")
    trim_right_button: int | str = _setting("BTN_B", control="button")
    finer_button: int | str = _setting("BTN_SELECT", control="button")
    coarser_button: int | str = _setting("BTN_TR", control="button")

    def __post_init__(self) -> None:
        for kind in CONTROL_NAMES:
            self._roles_as_given(kind)

    def roles(self, kind: str, names: list[str]) -> dict[int, str]:
        """The key that each axis or button serves, by number, on a pad whose controls have `names`.

        A control that one key gives by number and another by name serves the first.
        """
        given = self._roles_as_given(kind)
        found = {number: given.get(number) or given.get(name) for number, name in enumerate(names)}
        return {number: role for number, role in found.items() if role}

    def _roles_as_given(self, kind: str) -> dict[int | str, str]:
        roles: dict[int | str, str] = {}
        for key, value in vars(self).items():
            if key.endswith(f"_{kind}"):
                for control in value.split() if isinstance(value, str) else [value]:
                    if roles.setdefault(control, key) != key:
                        raise BadInputError(
                            f"gamepad.{key} and {roles[control]} are both {control}"
                        )
        return roles


@dataclass(frozen=True)
class RobotSettings:
    board: BoardSettings
    mocap: MocapSettings
    flight: FlightSettings = FlightSettings()
    gamepad: GamepadSettings = GamepadSettings()

    @property
    def requirements(self) -> Requirements:
        flight, limit_nm = self.flight, self.board.torque_limit_nm
        return Requirements(limit_nm, flight.allow_less_torque, flight.require_twin_gates)

    @property
    def on_loopback(self) -> bool:
        """True if neither the board nor motion capture can be a real one."""
        addresses = (self.board.address, self.mocap.address)
        return all(ipaddress.IPv4Address(each).is_loopback for each in addresses)


_TABLES = {
    "board": BoardSettings,
    "mocap": MocapSettings,
    "flight": FlightSettings,
    "gamepad": GamepadSettings,
}
_KINDS = {
    "str": ((str,), "text in quotes"),
    "bool": ((bool,), "true or false"),
    "int": ((int,), "a whole number"),
    "float": ((int, float), "a number"),
}


def load_settings(path: str | Path) -> RobotSettings:
    """Relative paths are taken from the file's own folder."""
    values = read_toml(path)
    try:
        check_format(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, "the file")
        _refuse_unknown(values, list(_TABLES), "the file")
        settings = RobotSettings(*(_table(name, values.get(name, {})) for name in _TABLES))
    except (BadInputError, RefusedError) as error:
        raise BadInputError(f"{path}: {error}") from error
    flight, beside = settings.flight, Path(path).absolute().parent
    store, logs, trim_file = (
        str(beside / os.path.expanduser(each))
        for each in (flight.store, flight.logs, flight.trim_file)
    )
    return replace(settings, flight=replace(flight, store=store, logs=logs, trim_file=trim_file))


def _refuse_unknown(values: dict[str, Any], known: list[str], where: str) -> None:
    for key in values:
        if key not in known:
            raise BadInputError(f"{where} has no key {key!r}. It takes: {', '.join(known)}")


def _table(name: str, values: Any) -> Any:
    if not isinstance(values, dict):
        raise BadInputError(f"{name} must be a table, [{name}]")
    keys = fields(_TABLES[name])
    _refuse_unknown(values, [key.name for key in keys], f"[{name}]")
    for key in keys:
        if key.name in values:
            if wanted := _wanted(values[key.name], str(key.type), key.metadata):
                raise BadInputError(f"{name}.{key.name} is {values[key.name]!r}; give {wanted}")
        elif key.default is MISSING:
            raise BadInputError(f"{name}.{key.name} must be given: it has no default")
    return _TABLES[name](**values)


def _wanted(value: Any, kind: str, rule: Any) -> str | None:
    """What to give in place of a value that breaks its rule."""
    if "control" in rule:
        return _wanted_control(value, list(CONTROL_NAMES[rule["control"]].values()))
    types, description = _KINDS[kind]
    if type(value) not in types:
        return description
    if "within" in rule and not rule["within"][0] <= value <= rule["within"][1]:
        return "{} from {} to {}".format(description, *rule["within"])
    if "among" in rule and value not in rule["among"]:
        return " or ".join(f'"{each}"' for each in rule["among"])
    if "address" in rule and not _is_address(value, rule["address"]):
        return f"the IPv4 address of one {rule['address']}, as four numbers with dots"
    if kind == "str" and (not (value.strip() or "optional" in rule) or "\0" in value):
        return "a path"
    return None


def _wanted_control(value: Any, names: list[str]) -> str | None:
    is_number = type(value) is int and 0 <= value <= 255
    is_names = isinstance(value, str) and value.split() and set(value.split()) <= set(names)
    if is_number or is_names:
        return None
    return f"a number from 0 to 255, or in one pair of quotes some of {' '.join(names)}"


def _is_address(text: str, kind: str) -> bool:
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        return False
    # Python 3.8 takes "010" for ten, and the socket then takes it for eight.
    if str(address) != text or address.is_reserved or address.is_multicast != (kind == "group"):
        return False
    return kind == "interface" or not address.is_unspecified
