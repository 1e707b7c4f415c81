"""Train two policies for ARCHER that differ in one cost, and compare them on the twin.

    python examples/change_a_cost.py [STEPS]

The runs go to runs/, where they resume, and the plot goes to change_a_cost.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import zdp

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 600
size = {"train.steps": steps, "train.decay_steps": steps, "train.batch_size": 256}

# z is (x, y, vx, vy), measured from the goal. These states are at rest along x.
z = np.zeros((201, 4))
z[:, 0] = np.linspace(-2, 2, len(z))
figure, (leans, distances) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

for lean_cost in (2.0, 50.0):  # the preset's, and one that makes leaning expensive
    run = zdp.train("archer", overrides={**size, "hopper.cost.lean": lean_cost}, promote=False)
    label = f"lean cost {lean_cost:g}"

    psi = zdp.load_policy(run)
    leans.plot(z[:, 0], psi(z)[:, 0], label=label)

    result = zdp.simulate("setpoint", run)
    trace = result.outcome.trace
    distances.plot(trace.time_s, trace.distance_m, label=label)
    print(f"{label}: leans up to {np.abs(psi(z)).max():.3f} rad, {result.verdict.summary}")

leans.set(title="The policy", xlabel="x, m", ylabel="lean at touchdown, rad")
distances.set(title="On the twin", xlabel="time, s", ylabel="distance from the goal, m")
leans.legend()
figure.savefig("change_a_cost.png")
