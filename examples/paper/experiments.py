"""The paper's simulations, as figures whose every point is one `Cell`.

Figures that need the same fit name the same cell, so it is computed once.
"""

from dataclasses import dataclass, fields, replace

DEFAULTS = "CQCLearner()"
SLOPES = (0, 1, 2, 4, 6)
NOISES = (0, 0.25, 0.5, 1, 2)
SIZES = (250, 500, 1000, 2000, 4000)
RATES = (0.001, 0.01, 0.03, 0.1, 0.3, 1)
STEPS = (10, 30, 75, 150, 300, 1000)
QUERIES = (10, 100, 1000, 10_000)
DECAY = 0.02


@dataclass(frozen=True)
class Cell:
    """One method on one simulated setting. A noise of None means the exact nuisance."""

    method: str
    design: str = "ten_dim"
    n: int = 500
    gamma: float = 2
    propensity_noise: float | None = 0
    cdf_noise: float | None = 0
    sampler: str = "unconditional"
    rate: float | None = None
    """None chooses it by validation."""
    decay: float = 0
    steps: int = 1000
    timed: bool = False
    """Whether it fits its own nuisances, as a user's call would."""

    @property
    def key(self):
        changed = [f.name for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        return " ".join([self.method, *(f"{name}={getattr(self, name)}" for name in changed)])

    @property
    def exact(self):
        return self.propensity_noise is None and self.cdf_noise is None

    @property
    def label(self):
        if self.method == DEFAULTS:
            return DEFAULTS
        return f"{'Oracle' if self.exact else 'Est.'} {self.method}"

    def but(self, **changes):
        """The cell with these changes, less those that do not apply to its method."""
        if self.method == DEFAULTS:
            changes = {k: v for k, v in changes.items() if k in ("design", "n", "gamma")}
        elif self.exact:
            changes = {k: v for k, v in changes.items() if not k.endswith("noise")}
        return replace(self, **changes)


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    xs: tuple
    curves: dict[str, list[Cell]]
    measure: str | tuple[str, ...] = "error"
    """The result to plot, or one for each x."""
    log_x: bool = False
    trim: float = 0


def both(*methods):
    """Each method with estimated and with exact nuisances, and then the package's defaults."""
    pairs = [(Cell(m), Cell(m, propensity_noise=None, cdf_noise=None)) for m in methods]
    return [cell for pair in pairs for cell in pair] + [Cell(DEFAULTS)]


def sweep(title, x_label, xs, cells, change, **options):
    curves = {cell.label: [cell.but(**change(x)) for x in xs] for cell in cells}
    return Panel(title, x_label, xs, curves, **options)


def three_sweeps(design, cells, **options):
    cells = [cell.but(design=design) for cell in cells]
    return [
        sweep("Slope (n = 500)", "γ", SLOPES, cells, lambda x: {"gamma": x}, **options),
        sweep(
            "Nuisance noise (n = 500, γ = 2)",
            "noise on the logits",
            NOISES,
            cells,
            lambda x: {"propensity_noise": x, "cdf_noise": x},
            **options,
        ),
        sweep("Sample size (γ = 2)", "n", SIZES, cells, lambda x: {"n": x}, log_x=True, **options),
    ]


def separate_noise():
    cells = both("DR-Lin", "Inv. DR")
    return [
        sweep(
            f"Estimated {noisy}, exact {exact}",
            f"noise on the {noisy}'s logits",
            NOISES,
            cells,
            lambda x, a=noisy, b=exact: {f"{a.lower()}_noise": x, f"{b.lower()}_noise": None},
        )
        for noisy, exact in (("propensity", "CDF"), ("CDF", "propensity"))
    ]


def optimisation():
    cells = both("DR-Lin", "IPW")
    changes = {
        "Constant learning rate": lambda x: {"rate": x},
        f"Learning rate / (1 + {DECAY}·step)": lambda x: {"rate": x, "decay": DECAY},
    }
    panels = [sweep(t, "learning rate", RATES, cells, f, log_x=True) for t, f in changes.items()]
    title = "Iterations (learning rate 0.1)"
    return [
        *panels,
        sweep(title, "steps", STEPS, cells, lambda x: {"rate": 0.1, "steps": x}, log_x=True),
    ]


def samplers():
    curves = {
        name: [Cell("DR-Lin", n=n, sampler=name) for n in SIZES]
        for name in ("unconditional", "conditional", "uniform")
    }
    curves[DEFAULTS] = [Cell(DEFAULTS, n=n) for n in SIZES]
    return [Panel("Sampler of y0 (Est. DR-Lin)", "n", SIZES, curves, log_x=True)]


def timing():
    cells = [Cell("DR-Lin", rate=0.1, timed=True), Cell("Inv. DR", timed=True), Cell(DEFAULTS)]
    return [
        sweep(
            "Fit, then 1,000 queries",
            "training rows",
            SIZES,
            cells,
            lambda x: {"n": x},
            measure="seconds_1000",
            log_x=True,
        ),
        sweep(
            "Fit on 1,000 rows, then query",
            "queries",
            QUERIES,
            cells,
            lambda x: {"n": 1000},
            measure=tuple(f"seconds_{m}" for m in QUERIES),
            log_x=True,
        ),
    ]


_ONE_DIM = both("DR-Lin", "Inv. DR", "IPW")
FIGURES = {
    "ten_dim": three_sweeps("ten_dim", both("DR-Lin", "DR-NN", "Inv. DR", "IPW")),
    "one_dim_trimmed": three_sweeps("one_dim", _ONE_DIM, trim=0.025),
    "one_dim": three_sweeps("one_dim", _ONE_DIM),
    "s_learner": three_sweeps("ten_dim", [Cell("S-learner"), *both("DR-Lin", "Inv. DR")]),
    "cqte": three_sweeps(
        "ten_dim", both("DR-Lin", "Inv. DR", "CQTE"), measure="error_at_one_quantile"
    ),
    "separate_noise": separate_noise(),
    "optimisation": optimisation(),
    "samplers": samplers(),
    "time": timing(),
}
