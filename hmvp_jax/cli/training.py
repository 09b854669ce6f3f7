"""`hmvp train`."""

import json
from typing import Any

from hmvp_jax.cli.inputs import read_constraints, read_history, schedule
from hmvp_jax.cli.options import Bounds, Reading
from hmvp_jax.cli.terminal import Terminal
from hmvp_jax.data.model_file import Model, model_text
from hmvp_jax.door.estimators import learn_shrinkage
from hmvp_jax.estimation.learning import TrainingStep
from hmvp_jax.estimation.shrinkage import Shrinkage


def run_train(
    terminal: Terminal,
    reading: Reading,
    bounds: Bounds,
    window: int | None,
    horizon: int | None,
    options: dict[str, Any],
) -> None:
    history = read_history(terminal, reading)
    window, horizon = schedule(terminal, history, window, horizon)
    held_out = [1.0]

    def show(now: TrainingStep) -> None:
        line = f"Step {now.step} of at most {options['steps']}: training loss {now.loss:.3f}"
        if now.validation_loss is not None:
            held_out.append(now.validation_loss)
            line += f", held-out loss {now.validation_loss:.3f}"
        terminal.progress(line, milestone=now.validation_loss is not None)

    terminal.note("Placing assets for each window. Losses are relative to the default settings")
    limits = read_constraints([], bounds)
    learned = learn_shrinkage(history.returns, window, horizon, on_step=show, **options, **limits)
    text = model_text(Model(learned, window, history.periods_per_year))
    verdict = f"{min(held_out):.3f} of the default's"
    if learned == Shrinkage():
        verdict = "nothing beat the default, so the model keeps it"
    rows = [
        [name, f"{before:.2f}", f"{after:.2f}"]
        for name, before, after in zip(Shrinkage._fields, Shrinkage(), learned, strict=True)
    ]
    terminal.deliver(
        {"Held-out loss": verdict},
        [[["Setting", "Default", "Learned"], *rows]],
        json.loads(text) | {"validation_loss": min(held_out)},
        output=lambda: text,
    )
