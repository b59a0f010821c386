"""Runs every experiment of the paper, and writes its figures and numbers."""

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path

from levysde import _core
from levysde._host.extras import require_extra
from levysde.paper import blow_up, long_time, orders
from levysde.paper.report import Experiment, Row, Settings, plain, summary

_EXPERIMENTS = {
    "example1": orders.first_example,
    "example2": orders.second_example,
    "rough": orders.rough_coefficient,
    "example3": long_time.third_example,
    "example4": long_time.fourth_example,
    "explicit": blow_up.explicit_euler,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m levysde.paper", description=__doc__)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("paper-results"),
        metavar="DIR",
        help="where the figures and results.json go (default: %(default)s)",
    )
    parser.add_argument("--quick", action="store_true", help="use fewer paths than the paper")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    options = parser.parse_args(arguments)
    if options.seed < 0:
        parser.error(f"--seed must be 0 or more, got {options.seed}.")
    try:
        require_extra("matplotlib", "plot")
        options.out.mkdir(parents=True, exist_ok=True)
    except ImportError as error:
        parser.error(str(error))
    except OSError as error:
        parser.error(f"--out must be a directory that can be written, got {options.out}: {error}")

    # The paper's sizes are 1,000 and 10,000 paths. Its L^2 orders are noisy, hence a larger run.
    settings = Settings(options.seed, order_paths=(1000, 4000), ensemble_paths=10_000)
    if options.quick:
        settings = Settings(options.seed, order_paths=(256,), ensemble_paths=2000)
    rows: list[Row] = []
    data = {}
    for name, experiment in _EXPERIMENTS.items():
        outcome = experiment(settings)
        rows += outcome.rows
        data[name] = outcome.data
        _save(outcome, options.out / f"{name}.png")
        print(f"Wrote {options.out / name}.png", flush=True)
    results = {"version": _core.VERSION, **settings._asdict(), "table": rows, "experiments": data}
    (options.out / "results.json").write_text(json.dumps(plain(results), indent=1) + "\n")
    print(f"Wrote {options.out / 'results.json'}\n\n{summary(rows)}")


def _save(outcome: Experiment, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    count = len(outcome.panels)
    figure = Figure(figsize=(4.8 * count, 4))
    # Fixed margins and plain tick labels spare Matplotlib most of its time.
    margins = {"left": 0.18 / count, "right": 1 - 0.03 / count, "top": 0.92, "bottom": 0.12}
    axes = figure.subplots(1, count, squeeze=False, gridspec_kw={**margins, "wspace": 0.22})[0]
    for draw, ax in zip(outcome.panels, axes, strict=True):
        draw(ax)
        if ax.get_xscale() == "log":
            ax.xaxis.set_major_formatter(lambda dt, _: f"2^{math.log2(dt):.0f}")
        if ax.get_yscale() == "log":
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
