"""A robot of your own, with a twin, a scenario and a gate: a point mass that steps on the spot.

The policy is trained on the linear inverted pendulum. The twin has a rigid leg, which swings the
body on an arc, and a foot that misses its mark a little.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

import zdp

GRAVITY_M_S2 = 9.81
STEPS, SUBSTEPS = 30, 100


class BodyConfig(zdp.Section):
    height_m: float = Field(0.8, gt=0, description="Of the mass, at each touchdown.")
    step_s: float = Field(0.25, gt=0, description="The time of a step.")
    foot_error_m: float = Field(0.002, ge=0, description="How far the twin's foot misses.")


class StepperTwinGates(zdp.TwinGatesConfig):
    max_wander_m: float = Field(0.05, gt=0, description="From the goal, when left alone.")


class StepperGates(zdp.GatesConfig):
    twin: StepperTwinGates = StepperTwinGates()


class StepperConfig(zdp.RobotConfig):
    body: BodyConfig = BodyConfig()
    gates: StepperGates = StepperGates()


class Pendulum(zdp.System):
    """From one touchdown to the next. The input is where the next foot lands, ahead of the mass."""

    name = "stepper"
    actuated = (zdp.Coordinate("foot", "m"),)
    unactuated = (zdp.Coordinate("position", "m"), zdp.Coordinate("velocity", "m/s"))
    input_size = 1
    region = zdp.Region.box(0.5, 0.4)
    output_region = zdp.Region.box(0.4)

    def __init__(self, body: BodyConfig) -> None:
        self.rate = float(np.sqrt(GRAVITY_M_S2 / body.height_m))
        self.phase = self.rate * body.step_s

    def step(self, x: Array, u: Array) -> Array:
        foot, position, velocity = x
        cosh, sinh = jnp.cosh(self.phase), jnp.sinh(self.phase)
        travel = foot * (1 - cosh) + velocity * sinh / self.rate
        return jnp.stack([u[0], position + travel, velocity * cosh - foot * self.rate * sinh])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        return jnp.array([-0.4]), jnp.array([0.4])

    def cost(self, x: Array, u: Array) -> Array:
        return x[1] ** 2 + x[2] ** 2 + 10 * u[0] ** 2


@dataclass(frozen=True)
class Start:
    position_m: float = 0.0
    velocity_m_s: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Walk:
    positions_m: list[float]
    fall: str = ""

    @property
    def upright(self) -> bool:
        return not self.fall

    def figures(self) -> dict[str, float]:
        return {"steps": len(self.positions_m) - 1, "final_error_m": abs(self.positions_m[-1])}


@dataclass(frozen=True)
class StepperTwin(zdp.Twin):
    config: StepperConfig

    def run(self, law: Callable, trials: Sequence[Start], conditions: zdp.Conditions) -> list[Walk]:
        return [self.walk(law, start, conditions.exact) for start in trials]

    def walk(self, law: Callable, start: Start, exact: bool) -> Walk:
        body, rng = self.config.body, np.random.default_rng(start.seed)
        positions, velocity, dt = [start.position_m], start.velocity_m_s, body.step_s / SUBSTEPS
        for _ in range(STEPS):
            foot = float(law(np.array([[positions[-1], velocity]], np.float32))[0, 0])
            foot += 0.0 if exact else rng.normal(0.0, body.foot_error_m)
            leg, angle = np.hypot(foot, body.height_m), np.arctan2(-foot, body.height_m)
            rate = velocity * np.cos(angle) / leg
            for _ in range(SUBSTEPS):
                rate += dt * GRAVITY_M_S2 / leg * np.sin(angle)
                angle += dt * rate
            if not abs(angle) < 1.0:
                return Walk(positions, f"falls in step {len(positions)}: the leg tilted by 1 rad")
            positions.append(float(positions[-1] + foot + leg * np.sin(angle)))
            velocity = leg * rate * np.cos(angle)
        return Walk(positions)

    def drops(self, count: int, seed: int) -> list[Start]:
        starts = np.random.default_rng(seed).uniform(-0.4, 0.4, (count, 2))
        return [Start(*start, seed=index) for index, start in enumerate(starts.tolist())]

    def scenarios(self, conditions: zdp.Conditions) -> dict[str, zdp.Scenario]:
        def returns(walk: Walk) -> tuple[bool, str]:
            error_m = abs(walk.positions_m[-1])
            return error_m < 0.05, f"ends {100 * error_m:.1f} cm from the goal"

        return {"shove": zdp.Scenario(lambda seed: Start(0.0, 0.4, seed), returns)}

    def ignored_flags(self, scenario: zdp.Scenario) -> set[str]:
        return super().ignored_flags(scenario) | {"randomise", "hops", "push"}

    def gate_trials(self) -> list[Start]:
        return [Start(seed=seed) for seed in range(5)]

    def gates(self, outcomes: Sequence[Walk]) -> list[zdp.Gate]:
        wander_m = max(np.abs(w.positions_m).max() if w.upright else np.inf for w in outcomes)
        return [zdp.Gate("twin_wander", wander_m, "<=", self.config.gates.twin.max_wander_m, "m")]


class Stepper(zdp.Robot):
    config_class = StepperConfig

    def system(self) -> Pendulum:
        return Pendulum(self.config.body)

    def twin(self) -> StepperTwin:
        return StepperTwin(self.config)
