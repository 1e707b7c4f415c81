"""The hopper's running cost in plain arithmetic, for CasADi's symbols and PyTorch's tensors."""

from collections.abc import Callable
from typing import Any

GRAVITY_M_S2 = 9.81
"""Stated again, since the peers take nothing from `zdp_core`."""


def running_cost(
    hopper: dict[str, Any], x: Any, u: Any, at_least: Callable[[Any, float], Any]
) -> Any:
    """`hopper` is that table of the config; x is (a, b, x, y, vx, vy) and u the next lean."""
    weights, model = hopper["cost"], hopper["model"]
    distance2, speed2 = x[2] ** 2 + x[3] ** 2, x[4] ** 2 + x[5] ** 2
    far2 = weights["far_per_m"] ** 2
    position = 2 * ((1 + far2 * distance2) ** 0.5 - 1) / far2 if far2 else distance2

    # Angular momentum about the foot at impact, for small leans, over the inertia about the foot.
    mass, length = model["mass_kg"], model["leg_length_m"]
    falling = GRAVITY_M_S2 * model["flight_time_s"] / 2
    held = 1 + hopper["map"]["carry"]
    momentum2 = sum((mass * length * (held * x[4 + i] + falling * x[i])) ** 2 for i in range(2))
    rate2 = momentum2 / (mass * length**2 + model["inertia_kg_m2"]) ** 2
    lean2 = u[0] ** 2 + u[1] ** 2

    def beyond(weight: float, square: Any, free: float) -> Any:
        return weight and weight * (at_least(square, free**2) ** 0.5 - free) ** 3

    return (
        weights["position"] * position
        + weights["velocity"] * speed2
        + weights["speeding"] * speed2**2
        + weights["lean"] * lean2
        + beyond(weights["turning"], rate2, hopper["pace"] * weights["free_turn_rad_s"])
        + beyond(weights["leaning"], lean2, weights["free_lean_rad"])
    )
