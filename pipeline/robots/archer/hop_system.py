"""From the `[hopper]` tables to the system that is trained on, within what the wheels can do."""

import math
from pathlib import Path
from typing import NamedTuple

from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.config.hopper import (
    HIGHEST_DEGREE,
    WIDEST_DERIVED_M_S,
    HopperConfig,
    MapConfig,
    TableConfig,
    hop_map_of,
)
from pipeline.robots.archer.config.twin import TwinConfig
from robot import archer
from robot.errors import BadInputError
from zdp_core import Region
from zdp_core.hopper import HopCost, HopModel, Hopper, PdTorqueBound, ReachBound, fit_table
from zdp_core.hopper.polynomial_map import INPUTS, HopTable, TableDomain

# Cruising may use these fractions of the wheels, and the rest is for a push. They were chosen on
# twins of 1 and 1.6 N m, and then tried at 0.7 N m, at 8.4 kg and with flights of 0.27 s.
_IMPULSE_SHARE, _CAPACITY_SHARE = 0.419, 0.4415
# On all those twins, about this lean against each m/s stops the robot in one hop.
_STOPPING_LEAN_S_M = 0.3
# With the stance servo, the cost's limits on the body's rate and on the lean are this much wider.
# The servo sets the body turning by itself, so the rate at lift-off overstates the wheels' load.
_SERVO_TURN, _SERVO_LEAN = 1.7, 1.25
# Three wheels give 1.2 to 1.4 times one's torque, and a real hop need not land quite at rest.
_ACCELERATION_FACTOR = 1.75


def hop_system(config: HopperConfig) -> Hopper:
    """Keys that are still 0 are derived for the standard ARCHER."""
    config = with_wheel_limits(config, Build())
    model = HopModel(**config.model.model_dump(exclude={"calibrate", "trim_rad"}))
    bounds, region = config.bounds, config.region
    weights = config.cost.model_dump() | {"carry": config.map.carry}
    weights["free_turn_rad_s"] *= config.pace

    def pairs(*radii: float) -> Region:
        if region.shape == "disc":
            return Region(tuple((2, radius) for radius in radii))
        return Region.box(*(radius for radius in radii for _ in range(2)))

    return Hopper(
        model=model,
        bound=(
            ReachBound(bounds.acceleration_rad_s2, bounds.max_lean_rad)
            if bounds.rule == "reach"
            else PdTorqueBound(bounds.pd_kp, bounds.pd_kd, bounds.pd_limit)
        ),
        weights=HopCost(**weights),
        region=pairs(region.position_m, region.velocity_m_s),
        sampled_region=pairs(region.position_m + region.beyond_m, region.velocity_m_s),
        output_region=pairs(bounds.max_lean_rad),
        guess_is_round=config.guess.error_limit == "round",
        guess_max_error_m=config.guess.max_error_m,
        guess_max_lean_rad=config.guess.max_lean_rad,
        error_region=pairs(region.lean_error_rad) if region.lean_error_rad else None,
        table=_table(model, config) if config.table.degree else None,
    )


def _table(model: HopModel, config: HopperConfig) -> HopTable:
    limits = config.table
    if not config.map.terms:
        return _accurate_table(model, limits)
    fitted = hop_map_of(config.map.terms)
    by_lean, by_speed = (fitted.slope("velocity_m_s", name) for name in INPUTS)
    if not by_lean > 0:
        raise BadInputError("in hopper.map.terms, a lean does not speed the robot up its own way")
    stopping = by_speed / by_lean
    domain = TableDomain(limits.max_lean, limits.max_speed_m_s, limits.lean_spread, stopping)
    return HopTable(domain, fitted, {})


def _accurate_table(model: HopModel, limits: TableConfig) -> HopTable:
    for degree in range(limits.degree, HIGHEST_DEGREE + 1):
        table = fit_table(model, degree, limits.max_lean, limits.max_speed_m_s, limits.lean_spread)
        if table.velocity_error_m_s <= limits.tolerance_m_s:
            return table
    raise BadInputError(
        f"no polynomial follows this hop model to hopper.table.tolerance_m_s = "
        f"{limits.tolerance_m_s:g}: at degree {HIGHEST_DEGREE} it is off by "
        f"{table.velocity_error_m_s:.2g} m/s. Lower hopper.table.max_speed_m_s (and the region's "
        "speed with it) or lean_spread, or set hopper.table.degree = 0 to integrate every hop."
    )


class Build(NamedTuple):
    """One wheel's torque and spin inertia, and the whole robot's inertia in roll and pitch."""

    torque_nm: float = archer.TORQUE_LIMIT_NM
    wheel_inertia_kg_m2: float = archer.WHEEL_SPIN_INERTIA_KG_M2
    inertia_kg_m2: float = archer.INERTIA_KG_M2[0]
    has_servo: bool = False


def ready_to_train(config: ArcherConfig, run_path: Path | None = None) -> ArcherConfig:
    """The config calibrated, if it asks for that, and with the limits of its twin's wheels."""
    if config.hopper.model.calibrate:
        from pipeline.robots.archer.calibration import calibrated

        config = calibrated(config, run_path)
    cost, bounds = config.hopper.cost, config.hopper.bounds
    given = cost.free_turn_rad_s and bounds.acceleration_rad_s2
    build = Build() if given else _build_of(config.twin)
    build = build._replace(has_servo=config.controller.stance == "servo")
    return config.model_copy(update={"hopper": with_wheel_limits(config.hopper, build)})


def _build_of(twin: TwinConfig) -> Build:
    from pipeline.robots.archer.twin.dimensions import inertias_kg_m2
    from pipeline.robots.archer.twin.model import build_model
    from pipeline.robots.archer.twin.trial import Ground

    model = build_model(twin, Ground())
    return Build(twin.torque_limit_nm, *inertias_kg_m2(model.mj, model.qvel_index))


def _fitted_rate_per_speed(config: MapConfig) -> float | None:
    """The body's rate at lift-off for each m/s. A long stance adds to what the impact gives."""
    if not config.terms:
        return None
    return max(hop_map_of(config.terms).slope("liftoff_leg_rate", "velocity"), 0.0)


def with_wheel_limits(config: HopperConfig, build: Build) -> HopperConfig:
    """The config with each key that is 0 derived, from its hop model and from this build.

    Each stance sets the body turning, and the wheels must take that momentum back in the air. Their
    torque limits how much they take in one flight, and their top speed how much they hold.
    """
    model, cost, bounds = config.model, config.cost, config.bounds
    impulse = _IMPULSE_SHARE * build.torque_nm * model.flight_time_s
    capacity = _CAPACITY_SHARE * build.wheel_inertia_kg_m2 * sum(archer.TORQUE_FADE_RAD_S) / 2
    # A smooth least of the two.
    momentum = 1 / math.hypot(1 / impulse, 1 / capacity)

    def rate_per_speed(inertia_kg_m2: float) -> float:
        return model.leg_length_m / (model.leg_length_m**2 + inertia_kg_m2 / model.mass_kg)

    true_per_speed = _fitted_rate_per_speed(config.map) or rate_per_speed(build.inertia_kg_m2)
    speed = momentum / build.inertia_kg_m2 / true_per_speed
    # The cost takes the rate from the model's inertia, which a stiff stance makes seem smaller.
    per_speed = rate_per_speed(model.inertia_kg_m2)
    wider_turn, wider_lean = (_SERVO_TURN, _SERVO_LEAN) if build.has_servo else (1.0, 1.0)
    turn = cost.free_turn_rad_s or round(wider_turn * speed * per_speed, 3)
    cruise_m_s = turn / wider_turn / per_speed / (1 + config.map.carry)
    lean = wider_lean * _STOPPING_LEAN_S_M * cruise_m_s if cost.leaning else 0.0
    strongest = round(_ACCELERATION_FACTOR * build.torque_nm / build.inertia_kg_m2, 1)
    acceleration = bounds.acceleration_rad_s2 or strongest
    # The body can turn this far in one flight, from rest to rest.
    reach_rad = acceleration * model.flight_time_s**2 / 4
    fastest = min(
        max(math.floor(10 * reach_rad / _STOPPING_LEAN_S_M) / 10, 0.1), WIDEST_DERIVED_M_S
    )
    derived = {
        "cost": {"free_turn_rad_s": turn, "free_lean_rad": cost.free_lean_rad or round(lean, 4)},
        "bounds": {"acceleration_rad_s2": acceleration},
        "region": {"velocity_m_s": config.region.velocity_m_s or fastest},
    }
    tables = {name: getattr(config, name).model_copy(update=derived[name]) for name in derived}
    return config.model_copy(update=tables)
