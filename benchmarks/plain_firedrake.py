"""The rival that a Firedrake user would write: the paper's scheme as forms, tuned for one-bulge."""

import firedrake as fd

EPSILON = 1e-10


class PlainScheme:
    def __init__(self, mesh, dt):
        cells, vertices = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 1)
        x = fd.SpatialCoordinate(mesh)
        self.u = u = fd.Function(cells).interpolate(1000 * fd.exp(-100 * fd.dot(x, x)))
        self.v = v = fd.Function(vertices).interpolate(500 * fd.exp(-50 * fd.dot(x, x)))
        self.u_old, self.v_old, self.v_mean = u.copy(deepcopy=True), v.copy(deepcopy=True), fd.Function(cells)
        self.average_v = fd.interpolate(v, cells)
        dt = fd.Constant(dt)

        lumped = fd.dx(scheme="KMV", degree=1)
        trial, test = fd.TrialFunction(vertices), fd.TestFunction(vertices)
        left = (1 / dt + 1) * trial * test * lumped + fd.dot(fd.grad(trial), fd.grad(test)) * fd.dx
        right = self.v_old / dt * test * lumped + self.u_old * test * fd.dx
        self.signal = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(left, right, v, constant_jacobian=True),
            solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8},
        )

        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
        drop = fd.jump(fd.ln(u + EPSILON) - self.v_mean)
        flux = (
            drop
            * fd.conditional(drop > 0, u("+"), u("-"))
            / fd.sqrt(fd.dot(fd.jump(centres), fd.jump(centres)))
        )
        test = fd.TestFunction(cells)
        residual = (u - self.u_old) / dt * test * fd.dx(degree=0) + flux * fd.jump(test) * fd.dS(degree=0)
        # The loosest tolerances that keep the answer to 1e-7.
        self.density = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, u),
            solver_parameters={
                "snes_type": "vinewtonrsls",
                "snes_linesearch_type": "none",
                "snes_vi_zero_tolerance": 0,
                "snes_rtol": 1e-7,
                "ksp_type": "bcgs",
                "ksp_rtol": 1e-4,
                "pc_type": "bjacobi",
            },
        )
        self.bounds = (fd.Function(cells), fd.Function(cells).assign(1e300))
        entropy = (u + EPSILON) * fd.ln(u + EPSILON)
        self.energy = (entropy - u * v + fd.dot(fd.grad(v), fd.grad(v)) / 2) * fd.dx(
            degree=1
        ) + v**2 / 2 * lumped

    def step(self):
        self.u_old.assign(self.u)
        self.v_old.assign(self.v)
        self.signal.solve()
        fd.assemble(self.average_v, tensor=self.v_mean)
        self.density.solve(bounds=self.bounds)
        row = {"energy": fd.assemble(self.energy)}
        for name, field in (("u", self.u), ("v", self.v)):
            with field.dat.vec_ro as values:
                row |= {f"{name}_min": values.min()[1], f"{name}_max": values.max()[1]}
            row[f"{name}_mass"] = fd.assemble(field * fd.dx)
        return row
