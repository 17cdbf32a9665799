"""What is shown while a solve runs: the verbose log and the progress bar."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from math import isfinite, log10
from typing import Any

from ..extras import require
from ..options import Options
from ..process import scenario_progress
from ..result import Iterate, Result, Split
from ..strategy.monitor import Observer

WIDTH = 79


def _banner(title: str, rule: str = "-") -> None:
    print(rule * WIDTH, title.center(WIDTH), rule * WIDTH, sep="\n", flush=True)


class Log:
    """The split, a table of iterations and a summary, laid out as CVXPY's own log is."""

    def __init__(self, split: Split) -> None:
        _banner("cvxbundle", "=")
        print(split)
        _banner("Iterations")
        print(
            f"{'iter':>6}{'objective':>18}{'feasibility':>14}{'stationarity':>14}{'gap':>12}{'time':>12}"
        )
        self._unprinted: Iterate | None = None

    def __call__(self, iterate: Iterate) -> None:
        count = iterate.iteration
        self._unprinted = iterate
        if count <= 20 or count % (10 if count <= 200 else 100) == 0:
            self._flush()

    def _flush(self) -> None:
        if it := self._unprinted:
            bound = f"   bound {it.bound:.8e}" if isfinite(it.bound) else ""
            print(
                f"{it.iteration:>6}{it.value:>18.8e}{it.feasibility:>14.2e}"
                f"{it.stationarity:>14.2e}{it.gap:>12.2e}{it.seconds:>11.3f}s{bound}",
                flush=True,
            )
        self._unprinted = None

    def close(self, result: Result) -> None:
        self._flush()
        _banner("Summary")
        print(result, flush=True)


class ProgressBar:
    """A tqdm bar that fills with the digits of accuracy: the number of iterations is unknown."""

    def __init__(self, eps_rel: float) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")  # tqdm then draws text
            tqdm = require("tqdm.auto", "progress", "progress=True").tqdm
        self._tqdm = tqdm
        self._scenarios: Any = None
        self._digits = max(-log10(max(eps_rel, 1e-16)), 1.0)
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(total=100, desc="bundle", bar_format=layout, miniters=0)

    def __call__(self, iterate: Iterate) -> None:
        error = max(iterate.feasibility, iterate.stationarity, iterate.gap, 1e-300)
        done = int(min(max(-100 * log10(error) / self._digits, 0), 99))
        self._bar.set_postfix_str(f"iteration {iterate.iteration}, residual {error:.1e}", False)
        self._bar.update(max(done - self._bar.n, 0))

    def show_scenarios(self, done: int, total: int) -> None:
        """A second bar, for the round that is under way."""
        if self._scenarios is None:
            self._scenarios = self._tqdm(total=total, desc="scenarios", leave=False, position=1)
        if done < self._scenarios.n or total != self._scenarios.total:
            self._scenarios.reset(total)
        self._scenarios.update(done - self._scenarios.n)

    def close(self, converged: bool = False) -> None:
        if self._scenarios is not None:
            self._scenarios.close()
        self._bar.update((100 - self._bar.n) * converged)
        self._bar.close()


class Display(ExitStack):
    """All that observes one solve. ``show`` puts the iterate in the variables, for the callback."""

    def __init__(self, options: Options, split: Split, show: Callable[[], None]) -> None:
        super().__init__()
        self._bar = ProgressBar(options.eps_rel) if options.progress else None
        self._log = Log(split) if options.verbose else None
        self.observers: list[Observer] = [shown for shown in (self._log, self._bar) if shown]
        if self._bar:
            self.callback(self._bar.close)
            self.callback(scenario_progress.reset, scenario_progress.set(self._bar.show_scenarios))
        if options.callback:
            self.observers += [lambda _: show(), options.callback]

    def announce(self, note: str) -> None:
        if self._log:
            print(note, flush=True)

    def conclude(self, result: Result) -> Result:
        if self._bar:
            self._bar.close(result.status == "optimal")
        if self._log:
            self._log.close(result)
        return result
