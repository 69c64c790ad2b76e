"""Models of python-control, SymPy and CasADi mean what their own libraries compute."""

import casadi
import control
import numpy as np
import pytest
import sympy
import torch
from sympy.physics.mechanics import dynamicsymbols

from verify import Plant
from verify._model.closing import close_loop

pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__", "ignore::FutureWarning:casadi")

GAIN = np.array([[-0.5, 0.25]])
POINTS = np.r_[np.random.default_rng(0).uniform(-0.9, 0.9, (6, 2)), [[0, 0], [0.5, 0.5]]]
CART = Plant.linear([[1, 0.1], [0, 1]], [0, 0.1])


def assert_is_the_plant(plant, step, output=lambda x: x, gain=GAIN):
    """Both the traced loop and a call on a batch agree with the library's own function."""
    inputs = np.array([gain @ output(x) for x in POINTS])
    expected = np.array([np.ravel(step(x, u)) for x, u in zip(POINTS, inputs, strict=True)], dtype=float)
    np.testing.assert_allclose(close_loop(gain, plant).nominal(POINTS), expected, atol=1e-12)
    following = plant(torch.tensor(POINTS, requires_grad=True), torch.tensor(inputs))
    assert following.requires_grad
    np.testing.assert_allclose(following.detach(), expected, atol=1e-12)


def swing(t, x, u, params):
    angle, speed = x
    return [speed, params.get("g", 9.81) * np.sin(angle) + u[0] / params["m"]]


def pendulum(update=swing, output=None, **options):
    options = {"states": ["angle", "speed"], "inputs": 1, "params": {"m": 2.0}, "dt": 0.1} | options
    return control.nlsys(update, output, **options)


class TestPythonControl:
    def test_a_plant_with_limits_and_an_output(self):
        system = pendulum(output=lambda t, x, u, params: np.cos(x[0]) * params["m"], outputs=1)
        plant = Plant.from_system(system, -0.8, 0.8)
        assert plant.names == ("angle", "speed")
        step, output = lambda x, u: system.dynamics(0, x, u.clip(-0.8, 0.8)), lambda x: system.output(0, x, [0])
        assert_is_the_plant(plant, step, output, GAIN[:, :1])

    def test_uncertain_values_take_the_place_of_params(self):
        system, ranges = pendulum(dt=0), {"parameters": {"m": (1, 5)}, "disturbances": {"g": (9, 10)}}
        plant = Plant.from_system(system, dt=0.5, discretisation="euler", **ranges)
        x = POINTS[0]
        expected = x + 0.5 * system.dynamics(0, x, GAIN @ x, params={"m": 4.0, "g": 9.25})
        np.testing.assert_allclose(close_loop(GAIN, plant).graph(np.r_[x, 4, 9.25]), expected)

    def test_an_interconnection(self):
        soft = control.nlsys(
            None, lambda t, x, u, params: np.tanh(params["k"] * u), inputs=1, outputs=1, params={"k": 3}, dt=0.1
        )
        lag, cubic = control.ss(0.5, 1, 2, 0, 0.1), lambda t, x, u, params: x**3 / 2 + u
        inner = control.feedback(control.nlsys(cubic, None, states=1, inputs=1, dt=0.1), soft)
        system = inner * lag * soft
        system.params["k"] = 2
        output = lambda x: system.output(0, x, [0])  # noqa: E731
        assert_is_the_plant(Plant.from_system(system), lambda x, u: system.dynamics(0, x, u), output, GAIN[:, :1])

    def test_controllers_with_and_without_state(self):
        static = control.nlsys(None, lambda t, x, u, params: -u[0] - 2 * u[1] ** 3, inputs=2, outputs=1)
        np.testing.assert_allclose(close_loop(static, CART).controller([1, 2]), [-17])
        update, output = lambda t, x, u, params: x + u[0], lambda t, x, u, params: np.clip(x - u[1], -1, 5)
        loop = close_loop(control.nlsys(update, output, states=1, inputs=2, outputs=1, dt=True), CART, "float32")
        np.testing.assert_allclose(loop.controller([[1, 2, 4], [1, 2, 0]]), [[2, 5], [-1, 1]])

    @pytest.mark.parametrize(
        ("system", "fault"),
        [
            (pendulum(lambda t, x, u, params: x * np.cos(t)), "reads the time"),
            (pendulum(lambda t, x, u, params: x * t), "reads the time"),
            (pendulum(lambda t, x, u, params: x if t > 5 else -x), "reads the time"),
            (pendulum(lambda t, x, u, params: x if t == 0 else -x), "reads the time"),
            (pendulum(output=lambda t, x, u, params: x + u, outputs=2), "output reads its input"),
            (pendulum(output=lambda t, x, u, params: np.concatenate([x[:1], u]), outputs=2), "output reads its input"),
            (pendulum(lambda t, x, u, params: x[0] + u), "gives 1 values, but must give 2"),
            (pendulum(dt=0), "continuous time.*'exact'"),
            (pendulum(inputs=None), "does not say its sizes"),
        ],
    )
    def test_refused_plants(self, system, fault):
        with pytest.raises(ValueError, match=fault):
            close_loop(GAIN, Plant.from_system(system))

    def test_a_system_is_no_function(self):
        with pytest.raises(TypeError, match="from_system"):
            Plant(pendulum(), 2, 1)

    def test_refused_controllers(self):
        through = control.nlsys(None, lambda t, x, u, params: u / 2, inputs=1, outputs=1)
        sampled = Plant.linear(-1, 1, dt=0.2, discretisation="zoh")
        for options, fault in ({"dt": 0}, "continuous time"), ({"dt": 0.1}, "step together"), ({"inputs": 2}, "2 in"):
            with pytest.raises(ValueError, match=fault):
                close_loop(control.nlsys(lambda t, x, u, p: x, None, **{"states": 1, "inputs": 1} | options), sampled)
        with pytest.raises(ValueError, match="algebraic loop"):
            close_loop(control.feedback(through, through), sampled)


class TestSympy:
    a, b, u = sympy.symbols(r"\theta lambda u")

    def test_each_operation(self):
        a, b, u, s = self.a, self.b, self.u, sympy
        smooth = s.sin(a) / (2 + b) ** 2 - a / 3 + s.pi * s.sqrt(2 + b) + 2**a + s.sec(a) + s.cot(2 + a) + s.atanh(b)
        smooth += s.asinh(a) + s.acosh(3 + b) + s.atan2(a, 2 + b) + s.E * (1 + a) ** s.Rational(-3, 2) + s.sech(u)
        cases = s.Piecewise((a, (a > 0) & ~(b >= 0.3)), (-2, (a < -0.5) | s.Eq(a, b)), (u, True))
        rough = cases + s.Max(a, b, 0) * s.Abs(u) + s.sign(a) + s.Heaviside(b) + s.Mod(a, 0.375) + s.ceiling(b)
        rates = s.Matrix([smooth, rough])
        plant = Plant.from_equations(rates, names=[a, b], input_names=[u])
        assert_is_the_plant(plant, lambda x, v: rates.subs({a: x[0], b: x[1], u: v[0]}, simultaneous=True).evalf())

    def test_symbols_serve_wherever_names_do(self):
        q, force = dynamicsymbols("q force")
        m, k, spring = sympy.symbols("m k spring")
        plant = Plant.from_equations(
            [q.diff(), (force - spring) / m],
            {k: sympy.Rational(3, 2)},
            definitions={spring: k * q**3},
            names=sympy.Matrix([q, q.diff()]),
            input_names=[force],
            parameters={m: (1, 3)},
            output=[sympy.sin(q), q.diff()],
        )
        assert plant.names == ("q", "q_dot")
        assert_is_the_plant(plant, lambda x, u: [x[1], (u[0] - 1.5 * x[0] ** 3) / 2], lambda x: [np.sin(x[0]), x[1]])

    def test_indexed_symbols_and_a_lambdified_list(self):
        x, u = sympy.IndexedBase("x"), self.u
        rates = sympy.Tuple(x[1], x[0] * x[1] + u)
        plants = [
            Plant.from_equations(rates, names=[x[0], x[1]], input_names=[u]),
            Plant(sympy.lambdify([[x[0], x[1]], [u]], list(rates)), 2, 1),
        ]
        for plant in plants:
            assert_is_the_plant(plant, lambda x, u: [x[1], x[0] * x[1] + u[0]])

    @pytest.mark.parametrize("options", [{}, {"dt": 1, "discretisation": "euler"}])
    def test_lambdified_matrices(self, options):
        a, b, u = self.a, self.b, self.u
        mass = sympy.lambdify([a, b], sympy.Matrix([[2, sympy.cos(a)], [sympy.cos(a), 1 + b**2 + 1]]))
        cases = sympy.Piecewise((a, a > 0), (b, True))
        forces = sympy.lambdify([[a, b], [u]], sympy.Matrix([sympy.Max(a, u) + cases, 1]))

        def step(x, u):
            return np.linalg.solve(mass(*x), forces(x, u))

        assert_is_the_plant(Plant(step, 2, 1, **options), lambda x, u: step(x, u).ravel() + x * bool(options))
        assert type(np.linalg.solve) is type(np.dot)
        assert_is_the_plant(Plant(forces, 2, 1, **options), lambda x, u: forces(x, u).ravel() + x * bool(options))

    @pytest.mark.parametrize(
        ("expression", "fault"),
        [
            (sympy.gamma(u), "SymPy's gamma"),
            (sympy.Piecewise((u, u > 0)), r"end it with \(value, True\)"),
            (sympy.I * u, "not a finite real number"),
            (sympy.Eq(a, u), "right-hand side"),
            (sympy.Symbol("mass") * u, "mass is unknown"),
            (sympy.Function("u")(a - 1), "not supported"),
        ],
    )
    def test_refusals(self, expression, fault):
        with pytest.raises(ValueError, match=fault):
            Plant.from_equations([expression], names=[self.a], input_names=[self.u])


class TestCasadi:
    x, u, p = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("p", 2)

    @pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
    def test_each_operation(self, kind):
        x, u, c = kind.sym("x", 2), kind.sym("u"), casadi
        a, b = x[0], x[1]
        smooth = c.sin(a) / (2 + b) + 1 / (3 + a) - a**2 + (2 + b) ** 1.5 + 2**a + c.erf(u) + c.atan2(a, 2 + b) + 2 * b
        smooth += c.asinh(a) + c.log1p(b) + c.hypot(a, 2) + c.norm_2(x + 2) + c.tanh(-u)
        cases = c.if_else(c.logic_and(a > 0, c.logic_not(b >= 0.3)), a, c.if_else(c.logic_or(a < -0.5, a == b), 2, u))
        rough = cases + c.fmax(a, 0.1) * c.fabs(u) + c.fmin(a, b) + c.sign(a) + (b > 0) * a + c.fmod(a, 0.375)
        function = c.Function("f", [x, u], [c.sumsqr(x), c.vertcat(smooth, rough)])
        assert_is_the_plant(Plant(function, 2, 1), function_of(function, 1))

    def test_a_choice_between_branches_that_meet_is_continuous(self):
        x, sparse = self.x, casadi.SX(2, 1)
        sparse[1] = casadi.if_else(x[0] > 1, 1, x[0]) + self.u
        function = casadi.Function("f", [x, self.u], [sparse])
        assert_is_the_plant(Plant(function, 2, 1), function)
        assert not close_loop(GAIN, Plant(function, 2, 1)).has_jumps

    def test_a_table_has_no_jump_at_its_knots(self):
        spring = casadi.pw_lin(self.x[0], casadi.DM([-0.7, -0.1, 0.3, 0.6]), casadi.DM([-1.3, 0.1, 0.7, 0.2]))
        function = casadi.Function("f", [self.x, self.u], [casadi.vertcat(self.x[1], self.u - spring)])
        assert_is_the_plant(Plant(function, 2, 1), function)
        assert not close_loop(GAIN, Plant(function, 2, 1)).has_jumps

    def test_a_plant_without_an_input(self):
        assert close_loop(None, Plant(casadi.Function("f", [self.x], [self.x / 2]), 2, 1)).graph([2, 4]).tolist() == [
            1,
            2,
        ]

    def test_uncertain_values_by_name_or_in_order(self):
        x, u, p, ranges = self.x, self.u, self.p, {"parameters": {"m": (1, 3)}, "disturbances": {"w": (0, 1)}}
        following = casadi.vertcat(x[1], u / p[0] + p[1])
        named = casadi.Function("f", [x, u, p[1], p[0]], [following], ["x", "u", "w", "m"], ["next"])
        for function in named, casadi.Function("f", [x, u, p], [following]):
            plant = Plant(function, 2, 1, output=casadi.Function("h", [x], [x[0] * x[1]]), **ranges)
            assert close_loop(1, plant).graph([3, 4, 2, 0.5]).tolist() == [4, 6.5]

    def test_controllers_with_and_without_state(self):
        x, state = self.x, self.u
        assert close_loop(casadi.Function("k", [x], [x[0] - x[1] ** 2]), CART).controller([1, 2]).tolist() == [-3]
        integral = casadi.Function("k", [x, state], [-x[0] - state, state + x[1]])
        assert close_loop(integral, CART).controller([1, 2, 4]).tolist() == [-5, 6]

    def test_refusals(self):
        x, u, p = self.x, self.u, self.p
        state, held = casadi.MX.sym("x", 2), casadi.MX.sym("u")
        integrator = casadi.integrator("step", "cvodes", {"x": x, "u": u, "ode": -x * u}, 0, 0.1)
        for function, fault in [
            (casadi.Function("f", [u, x], [x]), r"sizes \[2, 1\]"),
            (casadi.Function("f", [x, u], [x, 2 * x]), "exactly one output of 2"),
            (casadi.Function("f", [x, u, p], [x + p]), "further inputs"),
            (casadi.Function("f", [x, u], [casadi.erfinv(x)]), "CasADi's erfinv"),
            (casadi.Function("f", [state, held], [integrator(x0=state, u=held)["xf"]]), "pass the rates"),
        ]:
            with pytest.raises(ValueError, match=fault):
                Plant(function, 2, 1)


def function_of(function, output):
    return lambda *arguments: function(*arguments)[output]
