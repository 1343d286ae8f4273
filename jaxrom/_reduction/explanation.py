"""What reduction can do with each term of a system, in words."""

from jaxrom._core.arrays import Numbers, as_states
from jaxrom._core.checks import require_concrete
from jaxrom._frames.moving import is_followed
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.form import Equation, Term
from jaxrom._systems.sde import SDE, require_system


class _Text(str):
    """Shows as itself at the end of a notebook's cell."""

    def __repr__(self) -> str:
        return str(self)


def explain(system: SDE, y0: Numbers) -> str:
    """The terms found in a system's code, and what reduction can do with each. Print it.

    A term is projected once, or sampled at a few of its summands, or evaluated in
    full at every step. Each is given with its line, and the last kind with the reason.

    Args:
        system: the full system.
        y0: a state, for its size and precision.

    Returns:
        The account, as text.

    Raises:
        TypeError: if ``system`` is no system.
        ValueError: if ``y0`` does not fit it.
    """
    require_system(system)
    like = as_states(y0, "y0")
    require_concrete(system, "explain", "Call it outside.")
    equation = equation_of(system, like, periodic=True)
    unknowns = equation.size // equation.parts
    lines = [f"{equation.name}: {unknowns:,} unknowns, {equation.channels} noise channel(s)."]
    shown = [term for term in equation.terms if not term.is_constant or term.reads_totals]
    for label in dict.fromkeys(term.label for term in shown):
        lines += [label, *(f"  {_fate(x, equation)}" for x in shown if x.label == label)]
    if not equation.is_constant:
        lines.append(_operator(equation))
    elif equation.period is not None:
        frame = ", and a moving frame is possible" if is_followed(equation) else ""
        sizes = " × ".join(f"{n:,}" for n in equation.period)
        lines.append(f"The grid of {sizes} points is periodic: stiff steps use the FFT{frame}.")
    return _Text("\n".join(lines))


def evaluated_in_full(equation: Equation) -> list[str]:
    """A sentence for each term that can be neither projected nor sampled."""
    if not equation.is_constant:
        return [_operator(equation)]
    rest = [term for term in equation.terms if not term.is_affine and term.summands is None]
    return [f"A term of {term.label} is {_fate(term, equation)}." for term in rest]


def _operator(equation: Equation) -> str:
    return f"{equation.name}.poisson is not constant, so every term is evaluated in full."


def _fate(term: Term, equation: Equation) -> str:
    line, reason = term.describe()
    where = f" ({line})" if line else ""
    where += ", inside a function of a sum" * (term.total is not None)
    if not equation.is_constant or (not term.is_affine and term.summands is None):
        return f"evaluated in full{where}" + (f": {reason}" if reason else "")
    if term.is_constant:
        return f"a function of sums, at no cost{where}"
    if term.is_affine:
        return f"projected once: {'degree ≤ 2' if term.is_energy else 'affine'}{where}"
    assert term.summands is not None
    return f"can be sampled: a sum over {term.summands.count:,} sites{where}"
