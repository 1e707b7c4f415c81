"""What each gate asks, in a line. A robot's own gates explain themselves in their `detail`."""

MEANINGS = {
    "twin_survival": "The simulated robot stays upright from random starts.",
    "twin_pushes": "It stays upright when it is pushed.",
    "twin_endurance": "It never falls in long runs with pushes and changing commands.",
    "twin_settling": "It reaches a new goal in time.",
    "twin_speed_error": "It holds the speed that is asked for.",
    "twin_parking": "It comes to rest close to its goal.",
    "twin_far_goal": "A distant goal does not make it too fast.",
    "twin_new_goal": "A sudden new goal does not topple it.",
    "twin_regression": "It falls hardly more often than under the published policy.",
    "certificate": "The closed loop on the model is proved stable, over this part of the region.",
    "convergence": "Rollouts on the model, from states on the policy's manifold, reach the goal.",
    "within_bounds": "Those rollouts ask for no more than the actuators can give.",
    "within_limits": "Those rollouts keep the limits on the state.",
    "value_decrease": "A step of the policy lowers the optimal cost that remains.",
    "spectral_radius": "Small errors near the goal shrink by this factor in each step.",
    "invariance_error": "The optimal controller's next state is one that the policy asks for.",
    "unsolved_share": "The optimal controller has a plan for nearly every state.",
    "cost_regression": "It costs hardly more on the model than the published policy.",
    "zero_at_origin": "At the goal, the policy asks for nothing.",
    "jax_agreement": "The exported file computes what was trained.",
    "skipped_twin_gates": "It has faced every twin gate that the published policy passed.",
    "loosened_limits": "No limit is looser than it was for the published policy.",
}
"""In the order of the report: what the robot does comes before the checks of the file."""
