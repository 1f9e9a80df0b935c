"""Energy-stable gradient flows on a fixed mesh: Allen-Cahn, Cahn-Hilliard and their relatives."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, finite, one_of, positive
from ..fields import Field
from ..parallel import Array, anywhere, dot
from ..problem import Problem
from .flow import Flow
from .sav_step import ORDERS, BelowShiftError, Level, Scheme, extrapolate
from .split import Survey

# The relative gap between r and √E₁ at which the result is doubtful.
_DOUBTFUL = 0.01


class SAVFlow(Flow):
    """∂u/∂t = -mobility E'(u), or if conserved, ∂u/∂t = mobility Δ E'(u). Collective.

    `history` has `t`, `dt`, `energy`, `modified_energy`, `dissipation`, `mass` (`mass_0`, ... for
    a vector), `drift`, `rate`, `cells` and `unknowns`.

    Args:
        u0: The initial field.
        dt: The step; with `tol`, the first to be tried.
        scheme: `"euler"`, `"cn"` (Crank-Nicolson) or `"bdf2"`.
        tol: Halve and double the step to keep each step's relative L² error below this.
        relaxation: Pull the auxiliary variable back to its definition after each step.
        stabilization: The S of the term S/2 |u|² that moves from the potential to the implicit
            part; by default what `dt` needs. The published schemes have 0, and no relaxation.
        shift: The constant that keeps the explicit part positive; by default found by a scan.
        solver: `"direct"` or `"iterative"`; by default the first in 1D, 2D and for small meshes.
    """

    def __init__(
        self,
        problem: Problem,
        u0: Field,
        *,
        dt: float,
        conserved: bool = False,
        mobility: float = 1.0,
        scheme: str = "cn",
        tol: float | None = None,
        relaxation: bool = True,
        stabilization: float | None = None,
        shift: float | None = None,
        solver: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sav_",
    ) -> None:
        super().__init__(dt)
        mobility, scheme = positive("mobility", mobility), one_of("scheme", scheme, ORDERS)
        options = Options(petsc_options_prefix, petsc_options)
        space = FiniteElements(problem, options, hold_mean=False)
        if conserved and anywhere(space.comm, problem._boundary.fixed):
            raise ValueError(
                "A conserved flow needs no-flux or periodic conditions, not dirichlet."
            )
        x = space.state(u0, "u0")
        space.require_finite(x, "u0")
        if stabilization is not None and finite("stabilization", stabilization) < 0:
            raise ValueError(f"stabilization must not be negative, but is {stabilization}.")
        automatic = shift is None
        if stabilization is None or shift is None:
            survey = Survey(space, x)
            if stabilization is None:
                longest = self.dt * mobility if tol is None else math.inf
                # A negative reaction is moved to the explicit part, where it does no harm.
                stabilization = max(
                    survey.stabilization(scheme, longest, conserved), -problem._least_reaction
                )
            shift = survey.shift(stabilization) if shift is None else shift
        self._configure(
            space,
            conserved=bool(conserved),
            mobility=mobility,
            scheme=scheme,
            tol=None if tol is None else positive("tol", tol),
            relaxation=bool(relaxation),
            stabilization=float(stabilization),
            shift=finite("shift", shift),
            solver=solver and one_of("solver", solver, ("direct", "iterative")),
            first_dt=self.dt,
            margin=0.0,
        )
        try:
            explicit = self._scheme.explicit_energy(x)
        except ConvergenceError as error:
            raise ValueError(f"At u0: {error}") from None
        self._scheme.margin = self._settings["margin"] = 0.1 * explicit * automatic
        self._levels, self._calm, self._largest = [Level(0.0, x, math.sqrt(explicit))], 0, 0.0
        self._record(self._levels[0], None, explicit, dt=0.0, dissipation=0.0, drift=0.0)

    def _configure(self, space: FiniteElements, **settings: Any) -> None:
        self._space, self._settings = space, settings
        direct = settings["solver"] == "direct" or (
            not settings["solver"] and space.solvers.favour_direct
        )
        self._scheme = Scheme(
            space,
            settings["scheme"],
            settings["conserved"],
            settings["mobility"],
            settings["stabilization"],
            settings["shift"],
            direct,
        )
        self._scheme.margin = settings.get("margin", 0.0)

    def _advance(self, until: float) -> None:
        scheme, tol, wanted = self._scheme, self._settings["tol"], self.dt
        while True:
            dt, t = self._clipped(wanted, until)
            try:
                new, dissipated = scheme.step(self._levels, dt)
                new, explicit = new._replace(t=t), scheme.explicit_energy(new.x)
                excess = 0.0 if tol is None else self._excess(new, explicit)
                trouble = f"tol={tol} is unreachable."
            except ConvergenceError as error:
                if isinstance(error, BelowShiftError) and self._raise_shift():
                    continue
                if tol is None:
                    raise
                excess, trouble = 64.0, str(error)
            if excess <= 1:
                break
            wanted = 2.0 ** -max(math.ceil(math.log2(min(excess, 1e9)) / 3), 1) * wanted
            while wanted >= dt:
                wanted /= 2
            self._calm = 0
            if wanted < max(1e-13 * self.t, 1e-15 * self._settings["first_dt"]):
                raise ConvergenceError(f"The step has fallen to its limit, {wanted:.1e}. {trouble}")
        now, drift = self._levels[-1], new.r / math.sqrt(explicit) - 1
        if self._settings["relaxation"]:
            new = scheme.relaxed(new, now, explicit, dissipated)
        before = self.energy
        self._record(new, now, explicit, dt=dt, dissipation=dissipated, drift=drift)
        # A level just after another would spoil extrapolation, so it takes that one's place.
        sliver = len(self._levels) > 1 and dt < 0.2 * wanted
        self._levels = [*self._levels[: -1 if sliver else None], new][-3:]
        self.dt = wanted
        if tol is not None and dt == wanted:
            growth = self._growth() / min(30 * tol if scheme.name == "euler" else 3 * tol**0.5, 0.3)
            calm = excess * 2 ** (ORDERS[scheme.name] + 1) < 0.8 and growth < 0.45
            self._calm = self._calm + 1 if calm else 0
            if growth > 1 and wanted > 1e-9 * self.t:
                self.dt = wanted / 2
            if self._calm >= 3 and wanted < 1e12 * self._settings["first_dt"]:
                self.dt, self._calm = 2 * wanted, 0
        self._check(drift, before)

    def _excess(self, new: Level, explicit: float) -> float:
        """The step's error over `tol`, from its distance to what the earlier levels predict."""
        space, levels = self._space, self._levels[-ORDERS[self._scheme.name] - 1 :]
        squared = space.mass.square(new.x)
        if self._settings["conserved"]:
            # The conserved mean is no measure of the pattern that is to be followed.
            squared = max(
                squared - np.sum(space.integrals(new.x) ** 2) / space.volume, 1e-6 * squared
            )
        size = max(math.sqrt(abs(squared)), 1e-6 * self._largest)
        if len(levels) > 1:
            error = self._distance(new.x, extrapolate(levels, new.t).x) / 2 / (size or 1.0)
        else:
            # Nothing predicts the first step, so two half steps check it.
            half = self._scheme.step(levels, new.t / 2)[0]
            miss = self._distance(new.x, self._scheme.step([*levels, half], new.t / 2)[0].x)
            moved = max(self._distance(new.x, levels[0].x), 1e-9 * size)
            error = 2 * max(miss / (size or 1.0), (miss / (moved or 1.0)) ** 2)
        rose = self._scheme.energy(new.x, explicit) > self.energy + 1e-12 * explicit
        return max(error / self._settings["tol"], 2.0 * rose)

    def _growth(self) -> float:
        """The logarithm of what the last step multiplied ∂u/∂t by, unless that is mere rounding.

        An instability needs short steps even while it is too small to count as an error.
        """
        (before, now), (older, dt) = (
            self._columns[k][self._rows - 2 : self._rows] for k in ("rate", "dt")
        )
        noise = 1e-11 * self._largest / math.sqrt(self._space.volume)
        return math.log(now / before) if older == dt and min(before, now) * dt > noise else 0.0

    def _raise_shift(self) -> bool:
        """Add to a shift that was not given, which changes neither energy; a blow-up ends that."""
        scheme = self._scheme
        added = 2 * max(abs(scheme.shift), 10 * scheme.margin)
        if not 0 < added < 1e9 * scheme.margin:
            return False
        scheme.shift = self._settings["shift"] = scheme.shift + added
        self._levels = [v._replace(r=math.sqrt(v.r**2 + added)) for v in self._levels]
        return True

    def _distance(self, x: Array, y: Array) -> float:
        return math.sqrt(abs(dot(self._space.comm, x - y, self._space.mass @ (x - y))))

    def _record(self, new: Level, old: Level | None, explicit: float, **row: float) -> None:
        space, scheme = self._space, self._scheme
        masses = space.integrals(new.x)
        names = ["mass"] if len(masses) == 1 else [f"mass_{i}" for i in range(len(masses))]
        moved = math.nan if old is None else self._distance(new.x, old.x) / row["dt"]
        row = {
            "t": new.t,
            "energy": scheme.energy(new.x, explicit),
            "modified_energy": scheme.modified_energy(new, old),
            "rate": moved / math.sqrt(space.volume),
            **dict(zip(names, masses, strict=True)),
            **row,
        }
        if old is None or self._settings["tol"]:
            self._largest = max(self._largest, math.sqrt(space.mass.square(new.x)))
        self._commit(space, new.x, row)

    def _check(self, drift: float, before: float) -> None:
        energies = self._columns["energy"]
        rose = (
            self.energy - before
            > 1e-3 * abs(energies[0] - before) + 1e-10 * self._levels[-1].r ** 2
        )
        if abs(drift) > _DOUBTFUL or rose:
            self._warn_once(
                "drift",
                f"the auxiliary variable has a drift of {drift:.1e}"
                + (" and the true energy rose" if rose else "")
                + ". The result is doubtful although it looks stable; use a smaller dt, or tol.",
            )

    def _state(self) -> tuple[FiniteElements, dict[str, Any], dict[str, Array]]:
        data = {
            "settings": self._settings,
            "levels": [[level.t, float(level.r)] for level in self._levels],
            "calm": self._calm,
            "largest": self._largest,
        }
        older = {f"level_{i}": level.x for i, level in enumerate(self._levels[:-1])}
        return self._space, data, older | {"u": self._levels[-1].x}

    def _resume(
        self,
        original: Problem,
        space: FiniteElements,
        data: dict[str, Any],
        states: dict[str, Array],
    ) -> None:
        self._configure(space, **data["settings"])
        self._levels = [
            Level(t, states.get(f"level_{i}", states["u"]), r)
            for i, (t, r) in enumerate(data["levels"])
        ]
        self._calm, self._largest = data["calm"], data["largest"]
