"""From the `[hopper]` tables to the system that is trained on."""

from pipeline.robots.archer.config.hopper import (
    HIGHEST_DEGREE,
    HopperConfig,
    TableConfig,
    hop_map_of,
)
from pipeline.robots.archer.wheel_limits import Build, with_wheel_limits
from robot.errors import BadInputError
from zdp_core import Region
from zdp_core.hopper import HopCost, HopModel, Hopper, PdTorqueBound, ReachBound, fit_table
from zdp_core.hopper.polynomial_map import INPUTS, HopTable, TableDomain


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
