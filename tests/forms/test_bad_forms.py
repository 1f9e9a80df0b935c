"""What `from_form` and its solvers refuse, on all ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from examples import line, square
from own_forms import WORLD, at, fixed, mixed_space, stokes, taylor_hood

import dolfinx_saddles as ds

pytestmark = pytest.mark.parallel
from_form = ds.Problem.from_form


@pytest.fixture
def u():
    return fem.Function(fem.functionspace(line(6), ("P", 1)))


def dirichlet(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx


def test_what_is_no_energy_of_u(u):
    residual, other = ufl.derivative(dirichlet(u), u), fem.Function(u.function_space)
    for energy, kind, message in [
        (residual, ValueError, "must be a functional, but is a linear form, such as a residual"),
        (ufl.derivative(residual, u), ValueError, "but is a bilinear form"),
        (dirichlet(other), ValueError, "does not depend on u"),
        (u**2, TypeError, "Multiply it by ufl.dx"),
        (u * ufl.dx, ValueError, "linear in u"),
        (u**2 * ufl.dx(1), ValueError, r"dx\(1\) has no subdomain_data"),
    ]:
        with pytest.raises(kind, match=message):
            from_form(energy, u)


def test_bad_conditions_parameters_and_tags(u):
    domain, energy = u.function_space.mesh, dirichlet(u)
    constant, cells = fem.Constant(domain, 1.0), mesh.locate_entities(domain, 1, lambda x: x[0] < 2)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 1, cells, 1))
    with pytest.raises(ValueError, match=r"dx\(2\) covers nothing"):
        from_form(energy + u**2 * dx(2), u)
    for options, kind, message in [
        ({"bcs": [fixed(fem.functionspace(domain, ("P", 1)))]}, ValueError, "another space"),
        ({"bcs": [fixed(u.function_space, at(0, 7))]}, ValueError, "has no dofs"),
        ({"bcs": [0.0]}, TypeError, "list of DirichletBCs"),
        ({"parameters": {"k": 1.0}}, TypeError, "scalar fem.Constant"),
        ({"parameters": {"k": constant}}, ValueError, "neither in the forms"),
        ({"dual": (1,)}, ValueError, "no mixed element"),
        ({"mass": energy}, ValueError, "mass must be a bilinear form"),
        ({"mass": ufl.derivative(ufl.derivative(u**4 * ufl.dx, u), u)}, ValueError, "depend on u"),
        ({"constraints": {"norm": (u**2 * ufl.dx, "m")}}, ValueError, "no parameter"),
    ]:
        with pytest.raises(kind, match=message):
            from_form(energy, u, **options)


def test_what_needs_a_potential_says_so(u):
    problem = from_form(dirichlet(u) - u**4 * ufl.dx, u, [fixed(u.function_space)])
    for call in (
        lambda: ds.search_extension(problem),
        lambda: ds.newton(problem, 0.0, spectral=8),
        lambda: ds.SAVFlow(problem, 0.0, dt=0.1),
        lambda: ds.LinearizedFlow(problem, 0.0, dt=0.1),
        lambda: ds.certify(ds.newton(problem, 0.0)),
    ):
        with pytest.raises(ValueError, match="needs a Problem with a potential"):
            call()
    with pytest.raises(TypeError, match="call from_form again"):
        problem.replace(degree=2)
    with pytest.raises(ValueError, match="no parameter 'diffusion'"):
        ds.continuation(problem, 0.0, "diffusion", (1, 2))


def test_a_multiplier_that_is_not_dual():
    with pytest.raises(ValueError, match=r"Lagrange multiplier: give dual=\(1,\)"):
        stokes(taylor_hood(square(2)), dual=())


def test_parts_of_the_unknown_in_place_of_ufl_split():
    w = fem.Function(taylor_hood(square(2)))
    with pytest.raises(ValueError, match=r"ufl.split\(u\)"):
        from_form(dirichlet(w.sub(0)), w)
    with pytest.raises(ValueError, match=r"Use ufl.split\(u\)"):
        from_form(dirichlet(w) + w.sub(1) ** 4 * ufl.dx, w)


def test_fields_of_the_wrong_curvature():
    space = mixed_space(line(6), ("P", 1), ("P", 1))
    u, phi = ufl.split(w := fem.Function(space))
    sign, bcs = fem.Constant(space.mesh, -1.0), [fixed(space.sub(0)), fixed(space.sub(1))]
    energy = dirichlet(u) + sign * phi.dx(0) ** 2 * ufl.dx + u * phi * ufl.dx
    with pytest.raises(ValueError, match=r"concave in the subspace 1 .* give dual=\(1,\)"):
        ds.newton(from_form(energy, w, bcs), 0.0)
    sign.value = 1.0
    with pytest.raises(ValueError, match="no maximum in the dual fields"):
        ds.newton(from_form(energy, w, bcs, dual=(1,)), 0.0)


@pytest.mark.parametrize("pressure", [("P", 1), ("DG", 0)])
def test_an_unstable_pair_is_named(pressure):
    problem = stokes(mixed_space(square(8), ("P", 1, (2,)), pressure))
    with pytest.raises(ValueError, match="not inf-sup stable"):
        ds.spectrum(problem, 0.0)


def test_data_that_compress_an_incompressible_fluid():
    problem = stokes(taylor_hood(square(4)), boundary=lambda x: [x[0], 0 * x[0]])
    with pytest.raises(ValueError, match="contradict the Dirichlet data"):
        ds.newton(problem, 0.0)


@pytest.mark.parametrize("outflow", [0.9, 0.999])
def test_a_long_channel_with_too_little_outflow(outflow):
    channel = mesh.create_rectangle(WORLD, [[0, 0], [20, 1]], [10, 2])

    def parabola(x):
        return [x[1] * (1 - x[1]) * np.where(x[0] > 10, outflow, 1), 0 * x[0]]

    noticed = (
        pytest.raises(ValueError, match="contradict")
        if outflow < 0.99
        else pytest.warns(match="excess, 5e-04")
    )
    with noticed:
        ds.newton(stokes(taylor_hood(channel), boundary=parabola), 0.0)


def test_tol_with_linear_elements_that_are_fixed_on_lines_that_meet():
    space = fem.functionspace(square(4), ("P", 1))
    dofs = fem.locate_dofs_geometrical(space, lambda x: at(0, 0.5)(x) | at(1, 0)(x))
    u = fem.Function(space)
    problem = from_form(dirichlet(u) - u * ufl.dx, u, [fem.dirichletbc(0.0, dofs, space)])
    with pytest.raises(ValueError, match="does not show what it fixes inside"):
        ds.newton(problem, 0.0, tol=0.1)


def test_minimax_refuses_dual_fields():
    with pytest.raises(ValueError, match="manifold of a dual field. Use saddle"):
        ds.minimax(stokes(taylor_hood(square(2))), 1.0)
