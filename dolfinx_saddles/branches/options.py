"""The tuning constants of continuation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ContinuationOptions:
    """The tuning constants of stepping, detection, location, switching and mesh adaptation.

    A *length* is taken in the scaled norm of `ExtendedSystem`. An *eigenvalue* is given as a
    fraction of its mode's scale, which `Modes` defines. An *arm* is a half-branch: one of the
    curves that leave a branch point.

    Attributes:
        first_length, max_length, min_length: The lengths of steps.
        corner_length: A corner at a change of the contact set is approached to this distance,
        corner_step: and passed by this multiple of it.
        max_short_steps: A branch ends after this many successive steps below `same_point`, or
            when a step of `min_length` fails.
        span_fraction: The most that a step changes the parameter, as a fraction of the span.
        peak_fraction: The most that a step changes u anywhere, since L² hardly sees a spike.
        target_angle: The angle by which the tangent should turn in a step.
        max_angle: The angle beyond which the new point may belong to another curve.
        max_extension: A step grows by up to this fraction in order to reach the end of the span.
        precision: The length of the error that the corrector leaves.
        last_correction: The longest Newton step after the factorisation that gives a point's index.
        phase_correction: The longest such step under a phase condition, which varies along a curve.
        mesh_difference: The length by which solutions on two meshes differ, unless `tol` says.
        same_point: Points of one mesh that lie within this length are one.
        difference_step: The step of first derivatives by differences; `second_difference_step`
            is that of second derivatives.
        krylov_shift: The multiple of the metric with which a Krylov method inverts a singular
            Hessian. Iterative refinement removes its effect.
        growth_limit: A solution that has grown by this factor is unbounded, as is one that keeps
            moving within the reciprocal fraction of the span from its end.
        max_bisections: The limit in solving between two points; each quarters the gap to a fold.
        event_margin: Newton's method starts at least this fraction of a chord from an event.

        negligible_amplitude: The energy is quadratic for changes below this fraction of a state.
        curvature_fraction: The metric keeps this fraction of F'' near the start along the branch.
        scale_decades: The scale of a parameter is sought over so many factors of ten.
        max_scale: That scale is at most this multiple of the span.

        eigenpairs: The number of eigenpairs nearest zero that are computed at each point. It
            grows, up to `max_eigenpairs`, until two are above `deflated_eigenvalue`, or until
            there are three more than `max_multiplicity`.
        zero_eigenvalue: An eigenvalue below this is zero to the solvers' precision. The same
            relative precision serves for the length of a correction and for a slope.
        multiple_eigenvalue: Eigenvalues within this of each other are one multiple eigenvalue. It
            is also the relative rank tolerance of matrices on a kernel.
        deflated_eigenvalue: The modes of eigenvalues below this are deflated in linear solves.
        small_eigenvalue: A local minimum of |μ| below this may be an unfolded branch point.
        slow_rate: A derivative by arclength below this is zero to the precision of differences.
        min_overlap: The squared cosine from which a mode counts as the continuation of another.
        max_deviation: The fraction of a step to which cubic interpolants over it are trusted.
        approach_fraction: A step is at most this fraction of the way to an unfolded branch point.
        dip_fraction: A step is rejected if the interpolant of an eigenvalue falls below this
            fraction of its values at both ends.
        max_imperfection: A branch point is unfolded if its reduced residual σ exceeds this.
        max_newton_steps: The limit in locating an event; a degenerate one converges linearly.
        effectivity: The mesh's imperfection is about η √(the eigenvalue's error) divided by this.

        separation: Eigenvalues form a cluster if they are below this fraction of the next one.
        error_factor: The multiple of an eigenvalue's estimated error within which its sign, or
            its distance from another, may be due to the mesh.
        coupling_factor: Eigenvalues within this multiple of their errors from a kernel are searched
            together with it, since the mesh may couple their modes.
        sphere_radius: The reduced equation is solved where the kernel's eigenvalues have changed
            by this fraction of the next eigenvalue.
        fit_tolerance: The relative residual that the polynomial fit of that equation may have.
        max_radius: The longest semi-axis of that sphere.
        axis_reduction: The factor by which a semi-axis is shortened, `max_axis_reductions` times
            at most.
        root_steps: The limit on Newton steps for a root of the polynomial.
        root_tolerance: A root has converged if its correction is below this fraction of the radius.
        same_root: Roots within this fraction of the radius are one.
        max_sphere_step: The longest Newton or Gauss-Newton step on the unit sphere.
        min_rotation: A generator that rotates a mode by less does so only through the mesh's error.
        orbit_steps: The Gauss-Newton steps that move one root along its orbit towards another.
        same_orbit: The distance on the unit sphere at which the two count as equivalent.
        chord_steps: The iterations on the kernel's complement for each sample of that equation.
        inward_steps: A seed beyond the span or `stop` halves its distance at most so often.
        max_multiplicity: The largest kernel whose reduced equation is solved.
        split_extent: Secondary bifurcations belong to a split branch point if they lie within
            this multiple of its width.

        deflation_values: The number of values of the parameter that `deflate` searches.
        deflation_modes: Deflated Newton starts along this many modes, and takes at most
            `deflation_steps` steps. Saddle dynamics starts along half as many.
        transfer_radius: The relative distance within which a solution of another mesh is corrected.

        refinement_target: Refinement aims at this fraction of `tol`, so that a mesh lasts.
        dorfler_fraction: The fraction θ of Dörfler's marking; a high one needs few rounds.
        typical_excess: The ratio of cells to those of an optimal mesh that refinement leaves.
        coarsening_trigger: A mesh is rebuilt once that ratio has grown by this factor,
            and the new one is kept if it has at most `coarsening_gain` of the cells.
    """

    first_length: float = 0.05
    max_length: float = 0.4
    min_length: float = 1e-7
    corner_length: float = 1e-5
    corner_step: float = 10.0
    max_short_steps: int = 100
    span_fraction: float = 1 / 12
    peak_fraction: float = 0.3
    target_angle: float = 0.25
    max_angle: float = 0.5
    max_extension: float = 0.2
    precision: float = 1e-10
    last_correction: float = 1e-5
    phase_correction: float = 1e-3
    same_point: float = 1e-4
    mesh_difference: float = 0.02
    difference_step: float = 1e-5
    second_difference_step: float = 1e-3
    krylov_shift: float = 1e-4
    growth_limit: float = 1e6
    max_bisections: int = 30
    event_margin: float = 0.25

    negligible_amplitude: float = 1e-6
    curvature_fraction: float = 0.03
    scale_decades: int = 40
    max_scale: float = 1e4

    eigenpairs: int = 4
    max_eigenpairs: int = 32
    zero_eigenvalue: float = 1e-8
    multiple_eigenvalue: float = 1e-6
    deflated_eigenvalue: float = 1e-3
    small_eigenvalue: float = 0.1
    slow_rate: float = 1e-4
    min_overlap: float = 0.2
    max_deviation: float = 0.05
    approach_fraction: float = 0.6
    dip_fraction: float = 0.3
    max_imperfection: float = 1e-9
    max_newton_steps: int = 40
    effectivity: float = 4.0

    separation: float = 0.3
    error_factor: float = 6.0
    coupling_factor: float = 30.0
    sphere_radius: float = 0.6
    fit_tolerance: float = 0.02
    max_radius: float = 4.0
    axis_reduction: float = 0.8
    max_axis_reductions: int = 80
    root_steps: int = 60
    root_tolerance: float = 1e-6
    same_root: float = 1e-2
    max_sphere_step: float = 0.3
    min_rotation: float = 0.1
    orbit_steps: int = 30
    same_orbit: float = 0.05
    chord_steps: int = 4
    inward_steps: int = 10
    max_multiplicity: int = 8
    split_extent: float = 10.0

    deflation_values: int = 7
    deflation_modes: int = 4
    deflation_steps: int = 25
    transfer_radius: float = 0.5

    refinement_target: float = 0.75
    dorfler_fraction: float = 0.7
    typical_excess: float = 1.5
    coarsening_trigger: float = 2.0
    coarsening_gain: float = 0.8


OPTIONS = ContinuationOptions()
