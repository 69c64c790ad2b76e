"""Plants, in the forms in which users have them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_sa._shared import is_system
from verify._model.formulas.casadi_function import is_casadi, read_casadi
from verify._model.formulas.equations import Parser, read_texts
from verify._model.formulas.sympy_text import as_text, formulas_as_text
from verify._model.formulas.tree import Equations, Measurement
from verify._model.names import labels, read_names
from verify._model.numbers import count, finite, real_type
from verify._model.plants import systems
from verify._model.plants.delay import Delayed, OfOwnStates, read_delay, waiting_names
from verify._model.plants.discretisation import EXACT, LINEAR_SCHEMES, Dynamics, Rates, Stepped, read_step
from verify._model.plants.linear import Linear, read_linear
from verify._model.plants.nonlinear_systems import NonlinearPlant, is_nonlinear
from verify._model.plants.numpy_code import on_tensors
from verify._model.plants.uncertainty import Uncertainty, WithValues, noise_on, read_noise, read_values
from verify._model.statement import statement

Numbers = ArrayLike | Tensor
Output = Callable[..., Tensor] | Numbers | None
Ranges = Mapping[Any, Numbers] | None


class Plant:
    """The system x+ = dynamics(x, u), of which the controller sees output(x). See docs/plants.md.

    Args:
        dynamics: a function in torch operations, of tensors of shapes (..., n_states) and (..., n_inputs); or one in
            NumPy, of two vectors; or a CasADi function.
        n_states, n_inputs: the sizes of x and u.
        output: a function of x, or a matrix; by default the whole state.
        names: one for each state, to label it in reports and plots.
        dt, discretisation: with these, `dynamics` gives dx/dt instead, and the plant steps with the input held: by
            "euler", "midpoint", "heun" or "rk4", for a plant from matrices also by "zoh" or "tustin", or with "exact"
            along the differential equation itself. Under any but the last, a proof is for the discretised model.
        parameters: a range (low, high) for each name of an unknown constant. `dynamics` and `output` get those that
            they take by keyword, as tensors of the batch's shape.
        disturbances: likewise, for values that may change at every step.
        noise: the greatest error in each measurement, or one number for all.
        delay: an input acts so many steps after it is decided. The inputs that wait are further states, oldest first.

    Attributes:
        n_states, names: as given, but with the delayed inputs too.
        n_inputs, dt, discretisation, noise, delay: as given.
        dynamics: the function for one step, after any discretisation and delay.
        output: the function from states to measurements, without noise.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        n_states: int,
        n_inputs: int,
        *,
        output: Output = None,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
        parameters: Ranges = None,
        disturbances: Ranges = None,
        noise: Numbers | None = None,
        delay: int = 0,
    ) -> None:
        if is_nonlinear(dynamics) or is_system(dynamics):
            raise TypeError("dynamics must be a function of (x, u); for a system use Plant.from_system")
        if not callable(dynamics):
            raise TypeError(f"dynamics must be a function of (x, u), not {dynamics!r}")
        self._statement, self._input_names = statement(dynamics=dynamics, output=output), tuple[str, ...]()
        self.n_states, self.n_inputs = count(n_states, "n_states"), count(n_inputs, "n_inputs")
        self._uncertainty = Uncertainty.read(parameters, disturbances)
        values = list(self._uncertainty.ranges)
        if is_casadi(dynamics):
            dynamics = read_casadi(dynamics, "dynamics", [self.n_states, self.n_inputs], self.n_states, values)
        dynamics = dynamics if isinstance(dynamics, Linear | Equations) else on_tensors(dynamics)
        self.output: Callable[..., Tensor] = _sensor(output, self.n_states, values)
        self.names = None if names is None else read_names(as_text(names), "names", self.n_states)
        self.dt, self.discretisation = read_step(dt, discretisation), discretisation
        self.noise, self.delay = read_noise(noise), read_delay(delay)
        self._uncertainty.require_apart(self.names or ())
        if (n_measurements := _size(self.output, self.n_states)) is not None:
            noise_on(self.noise, n_measurements)

        self._n_own_states, self._measures_state, self._period = self.n_states, output is None, self.dt
        self._limits = (dynamics.low, dynamics.high) if isinstance(dynamics, Linear) else None
        self._parser: Parser | None = None
        # For margins: by input, the parameter that multiplies the controller's output before it waits or acts.
        self._gains: dict[int, str] = {}
        if self._uncertainty.ranges:
            self._pass_values_to_output(dynamics)
        self.dynamics = self._step(dynamics)
        self._rates: Dynamics | None = Rates(self._given_values(dynamics)) if discretisation == EXACT else None
        if self.delay:
            self._add_waiting_inputs()

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each unknown constant."""
        return dict(self._uncertainty.parameters)

    @property
    def disturbances(self) -> dict[str, tuple[float, float]]:
        """The range of each value that may change at every step."""
        return dict(self._uncertainty.disturbances)

    def _given_values(self, dynamics: Dynamics) -> Dynamics:
        ranges = self._uncertainty.ranges
        return WithValues(dynamics, 2, "dynamics", ranges) if ranges else dynamics

    def _pass_values_to_output(self, dynamics: Dynamics) -> None:
        ranges = self._uncertainty.ranges
        self.output = sensor = WithValues(self.output, 1, "output", ranges)
        taken = [*WithValues(dynamics, 2, "dynamics", ranges).taken, *sensor.taken]
        self._uncertainty.require_used(taken, "neither dynamics nor output takes a keyword argument of that name")

    def _step(self, dynamics: Dynamics) -> Dynamics:
        scheme = str(self.discretisation)
        if self.dt is None:
            return self._given_values(dynamics)
        if isinstance(dynamics, Linear) and scheme in LINEAR_SCHEMES:
            return self._given_values(dynamics.stepped(self.dt, scheme))
        if scheme in LINEAR_SCHEMES:
            raise ValueError(
                f"the discretisation {scheme!r} needs a linear plant's matrices: use Plant.linear or "
                "Plant.from_system, or a scheme such as 'rk4'"
            )
        return Stepped(self._given_values(dynamics), self.dt, scheme)

    def _add_waiting_inputs(self) -> None:
        n = self._n_own_states
        self.n_states = n + self.delay * self.n_inputs
        waiting = waiting_names([f"u{i + 1}" for i in range(self.n_inputs)], self.delay)
        self.names = read_names([*labels(self.names or (), n), *waiting], "names")
        self.dynamics, self.output = Delayed(self.dynamics, n), OfOwnStates(self.output, n)

    @classmethod
    def linear(
        cls,
        A: Numbers,
        B: Numbers,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        *,
        output: Output = None,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
        disturbance_matrix: Numbers | None = None,
        parameters: Ranges = None,
        disturbances: Ranges = None,
        noise: Numbers | None = None,
        delay: int = 0,
    ) -> Plant:
        """x+, or with `dt` dx/dt, is A x + B clamp(u, u_min, u_max) + disturbance_matrix w.

        Each limit is a number, one number for each input, or absent. w holds the disturbances in their order, after
        the parameters if the matrix has columns for those too. Any entry may be a formula in both kinds, as "-k/m".
        A one-dimensional B is a single input. The other arguments are those of `Plant`.
        """
        uncertainty = Uncertainty.read(parameters, disturbances)
        dynamics, used = read_linear(A, B, u_min, u_max, disturbance_matrix, uncertainty)
        if callable(output) and uncertainty.ranges:
            used |= set(WithValues(output, 1, "output", uncertainty.ranges).taken)
        uncertainty.require_used(
            used, "give it a column of disturbance_matrix, or pass Plant.linear entries that are formulas, as '-k/m'"
        )
        plant = cls(
            dynamics,
            len(dynamics.a),
            dynamics.b.shape[1],
            output=output,
            names=names,
            dt=dt,
            discretisation=discretisation,
            parameters=parameters,
            disturbances=disturbances,
            noise=noise,
            delay=delay,
        )
        plant._statement = statement(
            A=A, B=B, u_min=u_min, u_max=u_max, disturbance_matrix=disturbance_matrix, output=output
        )
        return plant

    @classmethod
    def from_equations(
        cls,
        equations: Sequence[Any],
        constants: Mapping[Any, Any] | None = None,
        *,
        n_inputs: int | None = None,
        output: Output | Sequence[Any] = None,
        names: Sequence[Any] | None = None,
        input_names: Sequence[Any] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
        definitions: Mapping[Any, Any] | None = None,
        parameters: Ranges = None,
        disturbances: Ranges = None,
        noise: Numbers | None = None,
        delay: int = 0,
    ) -> Plant:
        """One formula for each next state, or with `dt` for each derivative. They are parsed and never run as code.

        They may use the constants, `names`, `input_names`, x1, x2, ..., u1, u2, ..., the parameters, the disturbances,
        and `definitions`, which name formulas. `output` may be a list of formulas that read no input.
        `n_inputs` defaults to the number of `input_names`, or else the highest input used. The other arguments are
        those of `Plant`. The grammar is in docs/plants.md#from-equations. Each formula may be a SymPy expression, and
        each name a symbol.
        """
        given = equations, constants, definitions, names, input_names
        equations, constants, definitions, names, input_names = map(as_text, given)
        output = formulas_as_text(output)
        texts = read_texts(equations, "equations")
        n_inputs = None if n_inputs is None else count(n_inputs, "n_inputs")
        states = () if names is None else read_names(names, "names", len(texts))
        inputs = () if input_names is None else read_names(input_names, "input_names", n_inputs)
        uncertainty = Uncertainty.read(parameters, disturbances)
        parser = Parser(len(texts), {} if constants is None else constants, states, inputs, list(uncertainty.ranges))
        parser.define({} if definitions is None else definitions)
        dynamics = parser.dynamics(texts)
        n_inputs = n_inputs or len(inputs) or max(parser.n_inputs, 1)
        if parser.n_inputs > n_inputs:
            raise ValueError(f"the equations use u{parser.n_inputs}, but the last input is u{n_inputs}")
        stated = statement(equations=texts, definitions=definitions, constants=constants, output=output)
        if _holds_text(output):
            output = parser.output(read_texts(output, "output"))
        if isinstance(output, Measurement) or not callable(output):
            uncertainty.require_used(parser.used_values, "no formula reads it")
        plant = cls(
            dynamics,
            len(texts),
            n_inputs,
            output=output,
            names=names,
            dt=dt,
            discretisation=discretisation,
            parameters=parameters,
            disturbances=disturbances,
            noise=noise,
            delay=delay,
        )
        plant._parser, plant._statement, plant._input_names = parser, stated, inputs
        return plant

    @classmethod
    def from_system(
        cls,
        system: Any,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        *,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
        disturbance_matrix: Numbers | None = None,
        parameters: Ranges = None,
        disturbances: Ranges = None,
        noise: Numbers | None = None,
        delay: int = 0,
    ) -> Plant:
        """A state-space object of python-control or SciPy, or a nonlinear or interconnected system of python-control.

        The controller sees the system's output, which must not read the input: D must be zero. In a nonlinear system,
        parameters and disturbances take the place of the `params` of their names.
        One in continuous time needs `dt` and `discretisation`. `names` default to the system's own state labels.
        The other arguments are those of `Plant.linear`.
        """
        if not is_nonlinear(system):
            systems.require_usable(system)
        systems.require_steps(system, is_discretised=dt is not None or discretisation is not None)
        options: dict[str, Any] = {
            "names": systems.state_names(system) if names is None else names,
            "dt": dt,
            "discretisation": discretisation,
            "parameters": parameters,
            "disturbances": disturbances,
            "noise": noise,
            "delay": delay,
        }
        if not is_nonlinear(system):
            options |= {"output": system.C, "disturbance_matrix": disturbance_matrix}
            plant = cls.linear(system.A, system.B, u_min, u_max, **options)
        elif disturbance_matrix is not None:
            raise ValueError("a nonlinear system takes no disturbance_matrix; it reads each disturbance from params")
        else:
            parts = NonlinearPlant(system, u_min, u_max)
            plant = cls(parts.dynamics, system.nstates, system.ninputs, output=parts.output, **options)
            plant._limits = parts.limits
        plant._period = plant.dt or systems.period(system)
        return plant

    def __call__(self, x: Tensor, u: Tensor, **values: Numbers) -> Tensor:
        """The next state, by one differentiable step on tensors. With one input, u may also have the shape (...,).

        Each parameter and disturbance is at the midpoint of its range, unless it is passed by name.
        """
        if not (isinstance(x, Tensor) and isinstance(u, Tensor)):
            raise TypeError(f"a plant is called on tensors, not on {type(x).__name__} and {type(u).__name__}")
        if self.n_inputs == 1 and u.shape == x.shape[:-1]:
            u = u[..., None]
        if x.shape[-1:] != (self.n_states,) or u.shape[-1:] != (self.n_inputs,):
            raise ValueError(
                f"x and u must have shapes (..., {self.n_states}) and (..., {self.n_inputs}), "
                f"not {tuple(x.shape)} and {tuple(u.shape)}" + "; x ends with the delayed inputs" * bool(self.delay)
            )
        return self.dynamics(x, u, **read_values(values, self._uncertainty.ranges, x))

    def __repr__(self) -> str:
        return f"Plant(n_states={self.n_states}, n_inputs={self.n_inputs})"


def input_limits(plant: Plant) -> tuple[Tensor, Tensor] | None:
    """The limits at which a plant from matrices saturates its inputs. Those of any other plant are not known."""
    return plant._limits


class _Matrix:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, x: Tensor) -> Tensor:
        x = x.to(real_type(x))
        return x @ self.matrix.to(x).T


def _whole_state(x: Tensor) -> Tensor:
    return x


def is_whole_state(sensor: Callable[..., Tensor]) -> bool:
    return (sensor.function if isinstance(sensor, WithValues) else sensor) is _whole_state


def _size(sensor: Callable[..., Tensor], n_states: int) -> int | None:
    """The number of measurements, unless only a call of the user's function can tell."""
    if isinstance(sensor, Measurement):
        return len(sensor.equations.formulas)
    if isinstance(sensor, _Matrix):
        return len(sensor.matrix)
    return n_states if sensor is _whole_state else None


def _sensor(output: Output, n_states: int, values: Sequence[str]) -> Callable[[Tensor], Tensor]:
    if output is None:
        return _whole_state
    if is_casadi(output):
        return Measurement(read_casadi(output, "output", [n_states], None, values))
    if callable(output):
        return output if isinstance(output, Measurement) else on_tensors(output)
    if _holds_text(output):
        raise TypeError("output must be a matrix of numbers or a function; only Plant.from_equations takes formulas")
    matrix = np.atleast_2d(finite(output, "output"))
    if matrix.ndim != 2 or matrix.shape[1] != n_states:
        raise ValueError(f"output needs one column for each of {n_states} states, but has shape {matrix.shape}")
    return _Matrix(torch.from_numpy(matrix))


def _holds_text(output: object) -> bool:
    entries = output.tolist() if isinstance(output, np.ndarray) else output
    return any(isinstance(entry, str) for entry in (entries if isinstance(entries, list | tuple) else [entries]))
