"""The `[hopper]` tables. The defaults are the `archer` preset's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from pipeline.config.tables import Section

if TYPE_CHECKING:
    from zdp_core.step_map import StepMap

HIGHEST_DEGREE = 7
MAP_DEGREE = 3
# The hop map is fitted up to about this speed.
WIDEST_DERIVED_M_S = 1.3

_Trim = Annotated[float, Field(ge=-0.3, le=0.3)]
_Row = Annotated[tuple[float, ...], Field(min_length=9, max_length=9)]
_TERMS = 4


def hop_map_of(terms: Sequence[Sequence[float]]) -> "StepMap":
    """The map that has these coefficients. JAX is imported only now."""
    from zdp_core.hopper.polynomial_map import INPUTS, OUTPUTS
    from zdp_core.step_map import StepMap

    return StepMap.from_rows(INPUTS, OUTPUTS, MAP_DEGREE, terms)


class ModelConfig(Section):
    """The spring-leg hop model."""

    calibrate: bool = True
    """Fit the other keys of this table to the twin before training."""
    mass_kg: float = Field(5.91, ge=0.1, le=200)
    """Total mass."""
    leg_length_m: float = Field(0.348, ge=0.05, le=2)
    """Foot to body, at rest."""
    stiffness_n_m: float = Field(5010.0, ge=100, le=1e6)
    """The leg's stiffness."""
    flight_time_s: float = Field(0.492, ge=0.1, le=2)
    """Flight time of a hop in place."""
    inertia_kg_m2: float = Field(0.099, ge=0, le=100)
    """Inertia in roll and pitch."""
    energy_coupling: float = Field(1.0, ge=0, le=1)
    """1 fixes the total energy, 0 the vertical touchdown speed."""
    trim_rad: tuple[_Trim, _Trim] = (-0.0253, -0.0026)
    """The lean at which the robot hops in place."""

    @model_validator(mode="after")
    def _nothing_is_overwritten(self) -> Self:
        changed = sorted(self.model_fields_set - {"calibrate"})
        if self.calibrate and changed:
            raise ValueError(
                f"calibration would overwrite {', '.join(changed)}. Change the twin's parameters "
                "instead, or set hopper.model.calibrate = false"
            )
        return self

    @model_serializer(mode="wrap")
    def _only_what_counts(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Parameters that calibration replaces are not stored, so they can never go stale."""
        return {"calibrate": True} if self.calibrate else dump(self)


class MapConfig(Section):
    """The hop map that is fitted to the twin at all speeds, and is planned on if there is one."""

    trials: int = Field(120, ge=0, le=10_000)
    """Trials of the twin that calibration fits it to. 0: use the spring-leg model."""
    terms: tuple[_Row, ...] = ()
    """Its coefficients, as `zdp calibrate` writes them."""
    carry: float = Field(0.5, ge=0, le=1)
    """The fraction of the wheels' momentum left after a hop. Calibration sets it."""

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if len(self.terms) not in (0, _TERMS):
            raise ValueError(f"terms has {len(self.terms)} rows, and a hop map has {_TERMS}")
        return self


class TableConfig(Section):
    """The polynomial that stands in for integrating a hop. No plan leaves its domain."""

    degree: int = Field(3, ge=0, le=HIGHEST_DEGREE)
    """The lowest degree to try for the spring-leg model. 0 integrates that model instead of using
    any polynomial, far more slowly."""
    max_speed_m_s: float = Field(1.8, ge=0.1, le=10)
    """Fastest touchdown in the domain."""
    max_lean: float = Field(0.6, ge=0.05, le=0.8)
    """Largest sine of the lean."""
    lean_spread: float = Field(0.3, ge=0.05, le=0.8)
    """The largest difference from the lean that would stop the hopper."""
    tolerance_m_s: float = Field(2e-3, gt=0, le=0.1)
    """The degree is raised until no velocity is off by more."""


class BoundsConfig(Section):
    """The leans that one flight can reach, on each axis."""

    rule: Literal["reach", "pd_torque"] = "reach"
    """What the wheels can physically reach, or the authors' PD rule."""
    acceleration_rad_s2: float = Field(0.0, ge=0, le=1e4)
    """`reach`: the body's angular acceleration. 0: derived from the wheels' torque."""
    max_lean_rad: float = Field(0.45, gt=0, le=1.2)
    """`reach`: the largest lean. Always: the file's output limit."""
    pd_kp: float = Field(10.0, gt=0, le=1e6)
    """`pd_torque`: gain on the angle."""
    pd_kd: float = Field(6.3246, ge=0, le=1e6)
    """`pd_torque`: gain on the rate."""
    pd_limit: float = Field(15.0, gt=0, le=1e6)
    """`pd_torque`: limit of the PD's output."""


class CostConfig(Section):
    """The running cost."""

    position: float = Field(1.0, gt=0, le=1e6)
    """Weight on squared distance."""
    velocity: float = Field(0.07, ge=0, le=1e6)
    """Weight on squared speed."""
    lean: float = Field(2.0, gt=0, le=1e6)
    """Weight on squared lean. With much less, the policy tries to end an error in one hop, and the
    robot rocks back and forth at its goal."""
    far_per_m: float = Field(5.0, ge=0, le=100)
    """The position cost is linear beyond a distance of 1 / this. 0: never."""
    speeding: float = Field(0.0, ge=0, le=1e6)
    """Weight on speed to the fourth power."""
    turning: float = Field(12.0, ge=0, le=1e6)
    """Weight on the cube of the body's excess rate in stance."""
    free_turn_rad_s: float = Field(0.0, ge=0, le=100)
    """The body's angular rate in stance above which `turning` applies. 0: derived from the
    wheels."""
    leaning: float = Field(3000.0, ge=0, le=1e6)
    """Weight on the cube of the excess lean."""
    free_lean_rad: float = Field(0.0, ge=0, le=100)
    """The lean above which `leaning` applies. 0: derived from `free_turn_rad_s`."""


class RegionConfig(Section):
    """Where z is sampled. The exported file limits its input to the same region."""

    shape: Literal["disc", "box"] = "disc"
    """Limits on lengths, or on each axis."""
    position_m: float = Field(1.0, ge=0.01, le=100)
    """Largest distance from the goal."""
    velocity_m_s: float = Field(0.0, ge=0, le=10)
    """Largest speed. 0: what one flight can brake for, up to 1.3."""
    beyond_m: float = Field(0.5, ge=0, le=100)
    """Samples start up to this much farther from the goal."""
    lean_error_rad: float = Field(0.03, ge=0, le=0.5)
    """Samples start up to this far off the manifold."""


class GuessConfig(Section):
    """The Raibert controller, with LQR's gains, of pretraining and of iLQR's first guess."""

    error_limit: Literal["round", "per_axis"] = "round"
    """Limit the error's length smoothly, or clip each axis."""
    max_error_m: float = Field(0.4, gt=0, le=100)
    """The limit of the position error. It is lowered to suit `cost.free_lean_rad`."""
    max_lean_rad: float = Field(0.45, gt=0, le=1.2)
    """Clip of the lean, each axis."""


class HopperConfig(Section):
    """The problem that is solved when `system.source` is "hopper"."""

    pace: float = Field(1.0, ge=0.1, le=2)
    """Scales `cost.free_turn_rad_s`, and with it the cruising speed. Lower is slower and survives
    harder pushes."""
    model: ModelConfig = ModelConfig()
    """The spring-leg model."""
    map: MapConfig = MapConfig()
    """The hop map fitted to the twin."""
    table: TableConfig = TableConfig()
    """Where a polynomial map holds."""
    bounds: BoundsConfig = BoundsConfig()
    """The input bounds."""
    cost: CostConfig = CostConfig()
    """The running cost."""
    region: RegionConfig = RegionConfig()
    """The sampled region."""
    guess: GuessConfig = GuessConfig()
    """The initial Raibert controller."""

    @property
    def fits_map(self) -> bool:
        """Whether a calibration also fits `[hopper.map]`."""
        return bool(self.map.trials and self.table.degree)

    @model_validator(mode="after")
    def _no_map_is_overwritten(self) -> Self:
        if self.model.calibrate and self.map.terms:
            raise ValueError(
                "calibration would overwrite map.terms. Remove them, or set "
                "hopper.model.calibrate = false"
            )
        return self

    @model_validator(mode="after")
    def _table_covers_the_region(self) -> Self:
        speed = self.region.velocity_m_s or WIDEST_DERIVED_M_S
        fastest = speed * (2**0.5 if self.region.shape == "box" else 1)
        if self.table.degree and fastest > self.table.max_speed_m_s:
            raise ValueError(
                f"region.velocity_m_s reaches {fastest:.3g} m/s, beyond table.max_speed_m_s = "
                f"{self.table.max_speed_m_s:g}"
            )
        return self
