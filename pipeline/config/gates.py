"""The `[gates]` tables: what a policy must show before it is promoted."""

from pydantic import Field

from pipeline.config.tables import Section


class TwinGatesConfig(Section):
    """The `[gates.twin]` table: the limits that every twin's gates have.

    In a subclass, a limit that is named `max_...` counts as looser when raised, and any other
    when lowered.
    """

    enabled: bool = True
    """Run the twin, if the robot has one."""
    randomise: bool = True
    """Draw the robot's parameters anew for each trial."""
    early_stop: bool = True
    """End a gate that counts falls as soon as its result is clear."""
    drops: int = Field(300, ge=10, le=100_000)
    """The most random drops to run."""
    min_survival: float = Field(0.97, gt=0, le=1)
    """Fraction of drops that end upright."""
    walks: int = Field(4, ge=0, le=1000)
    """Long runs of the `endurance` scenario, if the twin has one. None may end in a fall."""
    walk_steps: int = Field(250, ge=10, le=100_000)
    """The steps or hops of each."""
    max_survival_loss: float = Field(0.05, ge=0, lt=1)
    """Survival that may be lost against the channel's bundle."""


class CertificateConfig(Section):
    """The proof that the exported file is stable on the model. `zdp certify` reads it too."""

    enabled: bool = False
    """Promote only a policy that is proved stable."""
    min_share: float = Field(0.01, ge=0.01, le=1)
    """Fraction of the trained region that the proof must cover."""
    max_ball: float = Field(0.05, ge=1e-4, le=0.5)
    """Radius of the ball that every state must reach, as a fraction of the region."""
    time_limit_s: float = Field(300.0, gt=0, le=1e6)
    """After this long, the proof is undecided."""


class GatesConfig(Section):
    """The `[gates]` table: the limits of the checks that the exported policy must pass.

    Its own keys are for checks on the system's model, from states that training never saw.
    """

    seed: int = Field(7, ge=0, lt=2**31)
    """Seeds the held-out states and trials."""
    mix_run_seed: bool = True
    """Combine `train.seed` with `seed`, so that each run has its own trials."""
    samples: int = Field(1024, ge=16, le=65_536)
    """The number of held-out states."""
    steps: int = Field(0, ge=0, le=10_000)
    """Steps in each closed-loop rollout. 0: derived."""
    max_jax_error: float = Field(0.0, ge=0, le=1)
    """Largest difference between the file and JAX. 0: derived."""
    max_invariance_error: float = Field(0.0, ge=0)
    """Root mean square of eta - psi(z) after one optimal step. 0: derived."""
    max_unsolved_share: float = Field(0.01, ge=0, lt=1)
    """Fraction of held-out states from which iLQR finds no plan."""
    convergence_tolerance: float = Field(0.02, gt=0, lt=1)
    """A rollout has converged if it ends this near the goal, as a fraction of the region."""
    min_convergence: float = Field(0.99, gt=0, le=1)
    """Fraction of rollouts that converge."""
    bounds_tolerance: float = Field(0.02, ge=0, le=1)
    """How far an input may exceed a bound, as a fraction of its range."""
    min_within_bounds: float = Field(0.99, gt=0, le=1)
    """Fraction of rollouts whose inputs stay within that."""
    min_value_decrease: float = Field(0.99, gt=0, le=1)
    """Fraction of states where a step lowers the optimal cost."""
    max_cost_ratio: float = Field(1.05, ge=1, le=100)
    """Closed-loop cost, relative to the channel's bundle."""
    certificate: CertificateConfig = CertificateConfig()
    """The proof."""
    twin: TwinGatesConfig = TwinGatesConfig()
    """The twin's gates."""
