"""Every threshold of the method, with its reason. An ablation is another value of `Parameters`.

The thresholds of the stopping test are in `stopping/`, since they define what success means.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    # The line search.
    sufficient: float = 1e-4  # This is the paper's σ₁.
    wolfe: float = 0.9  # This is the paper's σ₂.
    # A value costs less than a Hessian, so a Newton step is extended while this share of its slope is left.
    # It is just below what the step leaves on x⁴. A shifted step always leaves more, and may keep twice this.
    newton_slope: float = 0.25
    stride: float = 4.0  # A trial is at most this multiple of the last.
    # A step that the search has cut below this fraction shows that its model is poor.
    cut: float = 0.25
    far: float = 1e20  # If f still falls at this multiple of the start's size, it counts as unbounded.

    # The radius.
    # It starts at this length, since anything that is taken from x would depend on the origin.
    first_radius: float = 1.0
    beyond: float = 3.0  # CG may go to this multiple of it, because the line search may pass it too.
    first_beyond: float = 1e4  # At the start the radius is only a guess, so CG may go much further.
    overlong: float = 10.0  # A step beyond this multiple of it comes from vanishing curvature.

    # The shift.
    # It is this multiple of |λmin|, so that a rough λmin will do, and many concave directions move at once.
    margin: float = 2.0
    first_look: int = 10  # This many iterations of the geodesic CG find any strong negative curvature.
    look: int = 4  # This many follow it from the last Hessian's eigenvector.
    first_guess: float = (
        1e-3  # Where no vector explains a failure, the shift is this share of the least seen.
    )
    max_condition: float = 1e14  # This is the paper's Δ. Beyond it, rounding hides the lowest eigenvalue.
    spread: float = 1e3  # Rows that differ by less are served by one shift, which is the steadier choice.
    spread_in_box: float = 10.0  # Concave unknowns would reach their bounds one size of row at a time.
    # The lowest eigenvector is tried in this many Newton steps, as it is spread widely only near the start.
    eigenvector_chances: int = 3
    # Its rough version has high peaks, so it need promise only this fraction of the Newton step's gain.
    eigenvector_gain: float = 0.3
    eigenvector_effort: int = 5  # The lowest mode of a mesh takes this multiple of √n iterations.

    # Damping.
    marquardt: float = 1e-4  # This fraction of the diagonal is the usual first damping in least squares.
    strongest_damping: float = 1.0  # This holds an unknown without curvature to the radius.
    # A slope gᵀd below this fraction of |g|ᵀ|d| is within a thousand times the rounding of single precision.
    cancelled: float = 1e-4
    # This many Newton steps may follow a full one that has raised f. If they help at all, they do so at once.
    watchdog_steps: int = 3

    # The accuracy of CG.
    # This relative residual serves while nothing is known of the model. It is also the share of a step below
    # which an addition to the model is negligible.
    rough: float = 0.1
    # This one serves where the model has failed. A step that leaves more of the gradient converges slowly.
    loose: float = 0.3
    hard: int = 100  # A hard solve takes this many products. A run on products expects that of its first.

    # L-BFGS.
    least_pairs: int = 3  # Fewer learn too little.
    most_pairs: int = 100  # More seldom help.
    pair_share: float = 0.4  # The pairs may take this fraction of the cost of a value and a gradient.
    pair_bytes: float = 4e8  # They may take this much memory on a rank.
    diagonal_pairs: int = 5  # A learned diagonal costs about as much as this many, so fewer do without it.
    ample_pairs: int = 20  # With this many, an L-BFGS step gains as much as an iteration of CG, and helps CG.
    cubic: float = 10.0  # The values of f may correct the curvature of a pair by up to this factor.
    # A cut below this fraction of the first trial shows that H changes abruptly, as at a stiff penalty.
    kink: float = 1e-3
    pause: int = (
        10  # Pairs would mislead there, so this many iterations take none. The stiff terms settle by then.
    )
    equilibrate_after: float = 30  # After this many evaluations, two products on the diagonal cost little.

    # Renewing the Hessian.
    contraction: float = 0.01  # Steps that leave this fraction of the gradient are as good as a Newton step.
    most_windows: float = 8  # A window is stretched by at most this factor, so that Newton steps still come.
    most_steps: int = 500  # An iteration has at most this many steps, so that the callback is not starved.

    # Bounds.
    faces: int = 50  # One Hessian gets at most this many.
    # Exchanges can cycle, so they end after this many faces without a better point. A shifted model is not
    # worth more faces than that, and no more layers of a mesh are freed one by one.
    few_faces: int = 3
    # L-BFGS finds the active bounds more cheaply than solves by products do, so this many Newton steps are
    # only projected. A run that needs more has a model whose bounds are hard to find.
    projected_steps: int = 30

    # Progress.
    idle: int = 3  # A run has stalled after this many iterations without progress.
    progress: float = (
        0.7  # Where f shows none, the gradient or the Newton decrement must shrink by this factor.
    )


DEFAULT = Parameters()
