"""Control variates: the estimate is the mean of ``G − β·C``, plus ``β·E[C]``.

``β`` comes from a regression on a pilot of its own and is a constant under differentiation, so
prices and Greeks stay unbiased.
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import matmul
from diffmc.core.checked import checked_array
from diffmc.core.dates import schedule_field
from diffmc.core.doubts import ABOUT_INPUTS
from diffmc.core.functions import Call, Setting, UserFunction, traced
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import as_date, check_rank, check_type
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Product, Schedule
from diffmc.engine.kernel import AS_WRITTEN, Derived, Estimator, Integrand, Kernel
from diffmc.engine.plan.contract import Discounted, Function
from diffmc.products.european import European
from diffmc.products.forward_start import ForwardStart
from diffmc.products.portfolio import Portfolio
from diffmc.sampling.sampler import Space

_NEEDS_MODEL = "{} needs a model; with expectation, use Control(function, mean)"


class Term(NamedTuple):
    """A control on one problem.

    Attributes:
        value: Its expectation.
        source: A product on the problem's own paths, or a kernel on its normals.
        frozen: Whether it is left out of derivatives, its own or its value's being unknown.
    """

    value: Array
    source: Product | Portfolio | Kernel
    frozen: bool = False


class AbstractControl(eqx.Module):
    @abc.abstractmethod
    def _term(self, base: Integrand, space: Space, estimator: Estimator) -> Term: ...


def _contract(base: Integrand, name: str) -> Discounted:
    if not isinstance(base, Discounted):
        raise TypeError(_NEEDS_MODEL.format(name))
    return base


class Control(AbstractControl):
    """Your own control.

    Args:
        payoff: A product, or a JAX function of one path's normals.
        value: Its exact price under the discretised model: a number, or a function of the model.
            With a product and a function, the control reduces the Greeks' errors as well.
    """

    payoff: Any
    value: Any

    def __init__(self, payoff: Product | Portfolio | Callable[..., Any], value: Any) -> None:
        is_product = isinstance(payoff, Product | Portfolio)
        self.payoff = payoff if is_product else UserFunction("payoff", payoff)  # type: ignore[arg-type]
        self.value = (
            UserFunction("value", value) if callable(value) else checked_array("value", value)
        )

    def _calls(self, setting: Setting) -> dict[str, Call]:
        if setting.model is None and isinstance(self.value, UserFunction):
            raise TypeError(_NEEDS_MODEL.format("A value that is a function"))
        calls = {"value": Call("value", (traced(setting.model),))}
        if isinstance(self.payoff, UserFunction):
            calls["payoff"] = Call("payoff", (setting.normals(),))
        return calls

    @property
    def _is_differentiated(self) -> bool:
        return isinstance(self.value, UserFunction) and not isinstance(self.payoff, UserFunction)

    def _term(self, base: Integrand, space: Space, estimator: Estimator) -> Term:
        value, source = self.value, self.payoff
        frozen = not isinstance(value, UserFunction)
        if not frozen:
            value = value.real_result("value", _contract(base, "A value that is a function").model)
        check_rank("a control's value", value.shape, [0])
        if isinstance(source, UserFunction):
            source = Function(source, space.dim)._kernel()
            if source.outputs != 1:
                raise ValueError(f"a control's payoff must be one number; got shape {source.shape}")
            return Term(value, source, frozen=True)
        _contract(base, "A product as a control")
        return Term(value, source, frozen)


class _Delivery(Product):
    date: float = schedule_field()

    continuous_derivatives = 2

    def schedule(self, model: Model) -> Schedule:
        return Schedule(np.ones(()) if model._is_of_rates else Spot(self.date), self.date)

    def cashflows(self, observed: Array) -> Array:
        return observed.sum()


class Underlying(AbstractControl):
    """The deflated assets, or a rate model's bond, on ``date``: by default, the last one."""

    date: float | None = eqx.field(static=True)

    def __init__(self, date: float | None = None) -> None:
        self.date = None if date is None else as_date("date", date)

    def _term(self, base: Integrand, space: Space, estimator: Estimator) -> Term:
        contract, date = _contract(base, "Underlying"), self.date
        model = contract.model
        if date is None:
            date = float(space.times.max(initial=0))
            if (tenor := model.tenor) is not None:  # the last fixing settles the next deflator
                date = float(tenor.dates.take(tenor.index(date) + 1, mode="clip"))
        return Term(model._underlying_value(date, contract.stepping.scheme), _Delivery(date))


def _closed_form(product: Any, twin: Any) -> Array | None:
    market = {name: getattr(twin, name) for name in ("spot", "vol", "rate", "dividend")}
    return product._lognormal_price(**market) if isinstance(product, Product) else None


def _lookalike(product: Any, twin: Any, horizon: float) -> Product:
    """The nearest product that has a closed form, and failing that a vanilla."""
    product = product._lookalike() if isinstance(product, Product) else product
    if _closed_form(product, twin) is not None:
        return product
    strike = getattr(product, "strike", None)
    kind = getattr(product, "kind", "call")
    # A strike of `twin.spot` would move with the spot in the closed form, but not on the paths.
    return ForwardStart(1, 0, horizon, kind) if strike is None else European(strike, horizon, kind)


class Twin(AbstractControl):
    """A product under a Black-Scholes model that is driven by the same normals.

    ``product`` is a ``European``, a ``Digital`` or a geometric ``Asian``. By default it is the one
    nearest to what is priced. Under ``BlackScholes`` the twin is the model itself. Passing such a
    product as a control means the same as passing its twin.
    """

    product: Product | None

    def __init__(self, product: Product | None = None) -> None:
        check_type("product", product, (Product, type(None)), "a product, such as European")
        self.product = product

    def _term(self, base: Integrand, space: Space, estimator: Estimator) -> Term:
        contract, horizon = _contract(base, "Twin"), float(space.times.max(initial=0))
        twin, loadings = contract.model._lognormal_twin(horizon, contract.stepping.scheme)
        loadings = jnp.pad(loadings, (0, space.factors - len(loadings)))
        product = self.product or _lookalike(contract.product, twin, horizon)
        value = _closed_form(product, twin)
        if value is None:
            raise ValueError(
                "a control must have a closed form, as a European, a Digital or a geometric Asian "
                f"with a fixed strike does; got {type(product).__name__}. "
                "Use Control(product, value)"
            )
        if twin is contract.model:
            return Term(value, product)

        kernel = Discounted.given(twin, product, None, None)._kernel(estimator)
        times, own = np.append(0.0, space.times), kernel.space
        ends = TimeGrid(times).index(own.times)
        for date in own.times[abs(times[ends] - own.times) > 1e-9]:
            raise ValueError(f"a twin's dates must be among the priced product's; got {date:g}")
        within = np.searchsorted(ends, np.arange(1, len(times))) == np.arange(len(ends))[:, None]
        gather = jnp.asarray(within * np.sqrt(space.dt / own.dt[:, None]))

        def observe(coefficients: Any, z: Array) -> Any:
            inner, loadings = coefficients
            steps = z.reshape(len(space.times), space.factors, z.shape[-1])
            return kernel.observe(inner, matmul(gather, (steps * loadings).sum(1)))

        inputs = (kernel.inputs[0], lax.stop_gradient(loadings)), kernel.inputs[1]
        return Term(value, kernel._replace(inputs=inputs, observe=observe))


def as_controls(controls: Any) -> tuple[AbstractControl, ...]:
    if controls is None:
        return ()
    controls = list(controls) if isinstance(controls, Iterable) else [controls]
    for i, control in enumerate(controls):
        allowed = "Underlying(), Twin(), a Control, or a product with a closed form"
        check_type(f"controls[{i}]", control, (AbstractControl, Product), allowed)
    return tuple(Twin(c) if isinstance(c, Product) else c for c in controls)


class Controlled(Derived):
    """Without ``coefficients`` the outputs are the base's, and then the controls'."""

    base: Integrand
    controls: tuple[AbstractControl, ...]
    coefficients: Array | None = None

    def _discontinuous(self) -> bool | None:
        given = [getattr(c, "product", getattr(c, "payoff", None)) for c in self.controls]
        own = [product for product in given if isinstance(product, Product | Portfolio)]
        if not own:
            return self.base._discontinuous()
        contract = _contract(self.base, "A product as a control")
        return contract.of([*contract.items, *own])._discontinuous()

    def _of_unknown_smoothness(self) -> Integrand | None:
        own = [c.payoff for c in self.controls if isinstance(c, Control) and c._is_differentiated]
        if not own:
            return self.base._of_unknown_smoothness()
        contract = _contract(self.base, "A product as a control")
        return contract.of([*contract.items, *own])._of_unknown_smoothness()

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        own = self.base._kernel(estimator)
        terms = [control._term(self.base, own.space, estimator) for control in self.controls]
        terms.sort(key=lambda term: isinstance(term.source, Kernel))
        products: list[Any] = [term.source for term in terms if not isinstance(term.source, Kernel)]
        shared = own
        if products:
            contract = _contract(self.base, "This control")
            shared = contract.of([*contract.items, *products])._kernel(estimator)
        kernels = [shared, *(term.source for term in terms if isinstance(term.source, Kernel))]
        if len(kernels) > 1 and shared.space.dim != own.space.dim:
            raise ValueError("controls that add dates cannot be mixed with twins or functions")
        frozen = np.array([term.frozen for term in terms])
        observers, payers = [k.observe for k in kernels], [k.pay for k in kernels]

        def thawed(x: Array) -> Array:
            return jnp.stack(
                [lax.stop_gradient(y) if f else y for f, y in zip(frozen, x, strict=True)]
            )

        def observe(coefficients: Any, z: Array) -> Any:
            return [see(c, z) for see, c in zip(observers, coefficients, strict=True)]

        def pay(inputs: Any, observed: Any, paths: int) -> Array:
            each, beta = inputs
            parts = zip(payers, each, observed, strict=True)
            values = jnp.concatenate([pays(t, seen, paths) for pays, t, seen in parts])
            if beta is None:
                return values
            return values[: own.outputs] - (beta * thawed(values[own.outputs :])).sum(1)

        beta = None if self.coefficients is None else lax.stop_gradient(self.coefficients)
        if beta is not None and estimator.bumped:  # a bump would move it, and not its value
            beta *= ~frozen
        known = thawed(jnp.stack([term.value for term in terms]))
        inputs = [k.inputs[0] for k in kernels], ([k.inputs[1] for k in kernels], beta)
        return own._replace(
            space=shared.space,
            shape=(own.outputs + len(terms),) if beta is None else own.shape,
            inputs=inputs,
            observe=observe,
            pay=pay,
            state=shared.state,
            flags=own.flags | jnp.bitwise_or.reduce(shared.flags & ABOUT_INPUTS.value, axis=None),
            known=0.0 if beta is None else matmul(beta, known),
        )


def regression(means: Array, controls: int) -> Array:
    """The coefficients, shaped ``(outputs, controls)``, from replicates' means in columns."""
    centred = jnp.nan_to_num(means - means.mean(1, keepdims=True), posinf=0, neginf=0)
    targets, x = centred[:-controls], centred[-controls:]
    size, eps = jnp.linalg.norm(x, axis=1), jnp.finfo(x.dtype).eps
    varies = size > 100 * eps * jnp.linalg.norm(means[-controls:], axis=1)
    scale = jnp.where(varies, 1 / jnp.where(varies, size, 1), 0)
    return jnp.linalg.lstsq(x.T * scale, targets.T, rcond=float(eps) ** 0.5)[0].T * scale
