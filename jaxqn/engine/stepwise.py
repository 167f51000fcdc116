"""The solve as question and answer, for a caller that evaluates the objective itself."""

from jax import Array, lax

from jaxqn.engine.control import while_loop
from jaxqn.engine.loop import Loop
from jaxqn.engine.state import Inputs, State
from jaxqn.methods.algebra import where
from jaxqn.methods.parts import Point


def ask(loop: Loop, state: State, inputs: Inputs) -> Array:
    """The point to evaluate next."""
    probe = loop.surveyor(state, inputs).trial_x(state.survey)
    return where(state.surveying, probe, loop.descender(state, inputs).trial_x(state.descent))


def tell(loop: Loop, state: State, new: Point, inputs: Inputs) -> State:
    """Take in that evaluation, and go on until another is needed or the solve has ended."""

    def probed() -> State:
        survey = loop.surveyor(state, inputs).record(state.survey, new)
        return state.probed(survey, state.descent.nfev + 1)

    def descended() -> State:
        return state._replace(descent=loop.descender(state, inputs).step(state.descent, new))

    def review(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = loop.open_survey(carry[0], inputs)
        state = loop.close_survey(state, loop.surveyor(state, inputs))
        return state, loop.needs_survey(state)

    state = lax.cond(state.surveying, probed, descended)
    return while_loop(lambda carry: carry[1], review, (state, state.surveying | True))[0]
