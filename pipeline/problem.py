"""From a config to the objects that the mathematics works on."""

from dataclasses import dataclass
from pathlib import Path

from pipeline.config import Config
from pipeline.config.hopper import HopperConfig
from robot.controller import ControllerSettings
from robot.errors import BadInputError
from zdp_core import GradientTask, PolicyNetwork, Region, SolverOptions, System
from zdp_core.hopper import HopCost, HopModel, Hopper, PdTorqueBound, ReachBound, fit_table
from zdp_core.hopper.table import HopTable


@dataclass(frozen=True)
class Problem:
    """A config, with any calibration written into it, and what it describes."""

    config: Config
    system: System
    network: PolicyNetwork
    solver: SolverOptions

    @property
    def controller(self) -> ControllerSettings | None:
        """What the hopper is flown with. None for other systems."""
        if not self.config.is_hopper:
            return None
        trim, limit = self.config.hopper.model.trim_rad, self.config.twin.torque_limit_nm
        return self.config.controller.settings(trim, limit)

    @property
    def gradient_task(self) -> GradientTask:
        """What the workers compute."""
        train = self.config.train
        return GradientTask(self.system, self.network, self.solver, train.seed, train.shard_size)


def build_problem(config: Config, run_path: Path | None = None) -> Problem:
    """Calibrate if the config asks for it, and build. A run keeps its first calibration."""
    if not config.is_hopper:
        from pipeline.systems import load_system

        system = load_system(config.system)
    else:
        if config.hopper.model.calibrate:
            from pipeline.calibration import calibrated

            config = calibrated(config, run_path)
        system = _build_hopper(config.hopper)
    _ = system.lqr  # kept with the system, so that every worker has the same one
    network = PolicyNetwork.for_system(system, config.policy.hidden, config.policy.activation)
    return Problem(config, system, network, SolverOptions(**config.solver.model_dump()))


def _build_hopper(config: HopperConfig) -> Hopper:
    model = HopModel(**config.model.model_dump(exclude={"calibrate", "trim_rad"}))
    bounds, region = config.bounds, config.region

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
        weights=HopCost(**config.cost.model_dump()),
        region=pairs(region.position_m, region.velocity_m_s),
        output_region=pairs(bounds.max_lean_rad),
        guess_max_error_m=config.guess.max_error_m,
        guess_max_lean_rad=config.guess.max_lean_rad,
        error_region=pairs(region.lean_error_rad) if region.lean_error_rad else None,
        table=_checked_table(model, config) if config.table.degree else None,
    )


def _checked_table(model: HopModel, config: HopperConfig) -> HopTable:
    limits = config.table
    table = fit_table(
        model, limits.degree, limits.max_lean, limits.max_speed_m_s, limits.lean_spread
    )
    if not table.velocity_error_m_s <= limits.tolerance_m_s:
        raise BadInputError(
            f"the hop table is off by up to {table.velocity_error_m_s:.2g} m/s for this hop model, "
            f"above hopper.table.tolerance_m_s = {limits.tolerance_m_s:g}. Raise "
            "hopper.table.degree, lower hopper.table.max_speed_m_s or lean_spread, or set the "
            "degree to 0 to integrate every hop."
        )
    return table
