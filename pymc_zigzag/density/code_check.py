"""A running check that the model's machine code gives NumPy's numbers where the chain is."""

from pymc_zigzag.density.check import Check, Moment, Scene

_COST_OF_KERNEL = 700  # What the sampler adds to a gradient, in the units of a program's cost.


class CodeCheck(Check):
    """Other steps' variables can lead the code anywhere, so beside them no test is skipped."""

    def test(self, scene: Scene, moment: Moment) -> str | None:
        density = scene.density
        call = density.binding.call
        if (program := call.program) is None:
            return None
        passes = program.cost_in_numpy / (program.cost + _COST_OF_KERNEL)
        if not (density.target.others or self.is_due(moment, passes)):
            return None
        fault, count = call.check_code(density.target_position(scene.engine.anchor.x))
        self.spent += passes
        scene.engine.tally.charge(count, count * (not density.noisy))
        return fault
