"""The solve as question and answer, for a caller that evaluates the objective itself."""

from jax import Array

from jaxqn.engine.control import either, while_loop
from jaxqn.engine.loop import Loop
from jaxqn.engine.state import Inputs, State
from jaxqn.methods.algebra import select, where
from jaxqn.methods.parts import Point


def ask(loop: Loop, state: State, inputs: Inputs) -> Array:
    """The point to evaluate next. The loop must keep its state."""
    assert state.survey is not None
    probe = loop.surveyor(state, inputs).trial_x(state.survey)
    return where(
        loop.needs_survey(state), probe, loop.descender(state, inputs).trial_x(state.descent)
    )


def tell(loop: Loop, state: State, new: Point, inputs: Inputs) -> State:
    """Take in that evaluation, and go on until another is needed or the solve has ended."""

    def probed() -> State:
        assert state.survey is not None
        probes = loop.surveyor(state, inputs).probe(state.survey, lambda _: new)
        return state._replace(
            survey=probes, descent=state.descent._replace(nfev=state.descent.nfev + 1)
        )

    def descended() -> State:
        return state._replace(descent=loop.descender(state, inputs).step(state.descent, new))

    def review(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, under_way, _ = carry
        opened, probes = loop.open_survey(state, inputs)
        assert state.survey is not None
        probes = select(under_way, state.survey, probes)
        state = loop.close_survey(probes, state.descent.nfev, opened, loop.surveyor(opened, inputs))
        return state, under_way & False, loop.needs_survey(state) & (probes.index >= probes.end)

    surveying = loop.needs_survey(state)
    carry = either(surveying, probed, descended), surveying, surveying | True
    return while_loop(lambda carry: carry[2], review, carry)[0]
