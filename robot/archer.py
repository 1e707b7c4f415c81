"""ARCHER's physical figures, in the torso frame: z runs from the foot to the torso."""

GRAVITY_M_S2 = 9.81
TICK_S = 0.001

TORSO_MASS_KG = 4.55
TORSO_CENTRE_OF_MASS_M = (0.01, 0.001, 0.0)
TORSO_INERTIA_KG_M2 = (0.04131, 0.04093, 0.02210)

WHEEL_MASS_KG = 0.32
WHEEL_POSITIONS_M = ((0.0776, 0.0, 0.0547), (-0.0388, 0.0672, 0.0548), (-0.0388, -0.0672, 0.0548))
WHEEL_SPIN_INERTIA_KG_M2 = 0.00111
WHEEL_CROSS_INERTIA_KG_M2 = 0.00056
# The rotation whose columns are the three wheel axes.
WHEEL_FRAME_WXYZ = (0.8806, 0.3646, -0.2795, 0.1160)
# The firmware clips the current at 12 A, at 0.083 N m/A.
TORQUE_LIMIT_NM = 1.0
TORQUE_FADE_RAD_S = (500.0, 600.0)

FOOT_MASS_KG = 0.4
FOOT_INERTIA_KG_M2 = (0.00165, 0.00161, 0.00032)
FOOT_RADIUS_M = 0.02
# From the torso's origin to the centre of the foot, with the leg fully out.
LEG_LENGTH_M = 0.36
LEG_TRAVEL_M = 0.1
LEG_STIFFNESS_N_M = 11732.0
LEG_FORCE_LIMIT_N = 250.0

# A robot whose leg is farther than this from the vertical has fallen.
FALLEN_TILT_RAD = 1.0
# Less time in the air than this is the foot chattering, and belongs to the stance.
SHORTEST_FLIGHT_S = 0.08

MASS_KG = TORSO_MASS_KG + 3 * WHEEL_MASS_KG + FOOT_MASS_KG
# Of the whole robot: roll, pitch and yaw.
INERTIA_KG_M2 = (0.0975, 0.0975, 0.0279)


def _centre_of_mass(axis: int) -> float:
    torso = TORSO_MASS_KG * TORSO_CENTRE_OF_MASS_M[axis]
    wheels = WHEEL_MASS_KG * sum(position[axis] for position in WHEEL_POSITIONS_M)
    foot = FOOT_MASS_KG * (0.0, 0.0, -LEG_LENGTH_M)[axis]
    return (torso + wheels + foot) / MASS_KG


CENTRE_OF_MASS_M = (_centre_of_mass(0), _centre_of_mass(1), _centre_of_mass(2))
