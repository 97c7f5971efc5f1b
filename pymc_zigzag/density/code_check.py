"""A running check that the model's machine code gives NumPy's numbers where the chain is."""

from pymc_zigzag.density.check import Check, Moment, Scene
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.process.kernel import Method


class CodeCheck(Check):
    """Variables that are held can lead the code anywhere, so beside them no test is skipped."""

    def test(self, scene: Scene, moment: Moment) -> Fault | None:
        if moment in (Moment.GLANCE, Moment.WINDOW):
            return None
        density = scene.density
        for call in (binding.call for binding in density.innermost.bindings):
            if (program := call.program) is None:
                continue
            passes = program.cost_in_numpy / (program.cost + Method.upkeep(0))
            if (
                density.target.others
                or density.is_conditional
                or self.is_due(scene, moment, passes)
            ):
                text, count = call.check_code(density.target_position(scene.engine.anchor.x))
                scene.ledger.note_check(self, passes)
                scene.ledger.charge(count, count * (not density.noisy))
                if text is not None:
                    scene.engine.reevaluate()  # PyTensor's code has taken over.
                    return Fault(Cause.WRONG_CODE, text)
        return None
