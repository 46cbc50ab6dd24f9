"""The default model: a rich family of curves, of which the data switch on what they need."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from econml_cqc._numeric.arrays import RANK_DECIMALS, RESOLUTION, spaced_rows
from econml_cqc._numeric.levels import factors
from econml_cqc._numeric.shrinkage import Group, GroupPrior
from econml_cqc._numeric.splines import KNOT_STEP, Splines, bend_basis, most_curved
from econml_cqc.models._groups import INCLUSION, ORDINARY, singled_out, term_groups
from econml_cqc.models.base import Model, Setting, Structure
from econml_cqc.models.curves import CurveForm, Expansion
from econml_cqc.models.knots import KNOT_GROWTH, Knots

_MOST_CURVED_COLUMNS = 10
_MOST_PAIRED_COLUMNS = 6
"""Curves and products are offered for these many, and for any that the search finds."""
_MOST_BENDING_COLUMNS = 60
_MOST_CORNERS = 20
"""Knots that are offered a sharp bend of their own. The rough groups can bend at any."""
_SHAPES_AT_ONE_ROW, _FEWEST_SHAPES, _SHARING = 4.5, 6, 1.25
"""Shapes for a column fall with this power of the columns, which bounds the time."""
_MOST_WITH_CURVED_SCALES = 5
_SHAPES_PER_SMOOTH_ONE = 3
"""The scale may take the smoothest third of a lone curved column's shapes, or else two of each."""
_TAIL_RANK = 0.2
"""Beyond it, a level of a category may have a slope of its own."""
_FAR_TAIL = 3
"""Half interquartile ranges from the median: two standard deviations, if normal."""
_TOP_OF_A_TIE = 0.1
"""The share of a tie over which g may step. It is about one segment at 1,000 rows."""
_FLAT_VARIANCE, _LEAST_VARIANCE = 1e4, 1e-8
_HELD_RANKS = (0.1, 0.5, 0.9)
"""Where each level's effect is held near its unshrunk estimate."""
_LAYOUT_ROWS = 2500


@dataclass(frozen=True)
class Auto(Model):
    """As simple as a constant shift, or bending in y0 and in x, as the data say.

    g never decreases in y0, and it can jump at a tied outcome.
    """

    sees_ties = True
    sees_all_levels = True
    follows_data = True
    terms_per_feature = 2

    def build(self, setting: Setting) -> CurveForm:
        return _Layout(setting, sparse=True).form()


@dataclass(frozen=True)
class Spline(Model):
    """Smooth curves in y0 and in each feature of x, shrunk but never switched off.

    g never decreases in y0, and it can jump at a tied outcome.
    """

    sees_ties = True
    sees_all_levels = True
    terms_per_feature = 2

    def build(self, setting: Setting) -> CurveForm:
        return _Layout(setting, sparse=False).form()


def _count_shapes(n_rows: int, n_columns: int) -> int:
    """Shapes for each curved column. In all they are about three for each knot in y0, and so grow
    faster than n^(1/4) too, until the spline's own knots allow no more."""
    count = _SHAPES_AT_ONE_ROW * n_rows**KNOT_GROWTH / max(n_columns, 1) ** _SHARING
    return int(np.clip(count, _FEWEST_SHAPES, 2 * KNOT_STEP - 2))


def _smooth_places(expansion: Expansion) -> np.ndarray:
    n_columns, n_shapes = expansion.places.shape
    return expansion.places[:, : -(-n_shapes // _SHAPES_PER_SMOOTH_ONE) if n_columns == 1 else 2]


class _Layout:
    """Lays out the curves, the parameters that weigh them, and the prior over those."""

    def __init__(self, setting: Setting, sparse: bool) -> None:
        self.setting, self.sparse = setting, sparse
        self.rows = spaced_rows(len(setting.features), _LAYOUT_ROWS)
        self.has_x = setting.features.shape[1] > 0
        self.level = ORDINARY * setting.spread
        self.knots = Knots.place(setting, setting.test_points[self.rows], setting.weight[self.rows])
        self.structure = setting.structure or Structure(tuple(factors(setting.features[self.rows])))
        self.categories = [
            own
            for own in self.structure.factors
            if len(own) > 1 or len(np.unique(setting.features[self.rows, own[0]])) == 2
        ]
        self.n_given = setting.features.shape[1] - self.structure.n_found
        # The methods below add to this.
        self.groups: list[Group] = []

    def form(self) -> CurveForm:
        common = self._common_curves()
        expansion = self._expansion()
        varying, widths = self._varying_curves(expansion, common.shape[1])

        n_parameters = common.shape[1] + sum(widths)
        # What is never shrunk is a shift, or for a time a stretch: an accelerated failure time.
        free = np.arange(n_parameters) == (self.setting.origin is not None)
        prior = GroupPrior(self.groups, _FLAT_VARIANCE * free)
        variance = prior.variance(prior.inclusion)
        return CurveForm(
            knots=self.knots.values,
            common=common,
            varying=varying,
            widths=np.array(widths, dtype=np.intp),
            ridge=np.r_[0.0, 1 / np.maximum(variance[1:], _LEAST_VARIANCE)],
            expansion=expansion,
            prior=prior,
            levels=self._level_contrasts(common.shape[1], varying, widths),
            monotone=True,
        )

    def _offer(self, group: Group, always: bool = False) -> None:
        """`always` marks the groups that make up the plain spline model."""
        if self.sparse:
            self.groups.append(group)
        elif always:
            self.groups.append(replace(group, inclusion=1.0))

    def _common_curves(self) -> np.ndarray:
        """A basis of all curves through the knots."""
        knots, middle = self.knots.values, self.knots.middle
        widths, inner = np.diff(knots), np.arange(1, len(knots) - 1)
        # Each ramp rises from 0 to 1 over one segment; those below the middle fall to −1.
        ramps = np.clip((knots[:, None] - knots[:-1]) / widths, 0, 1)
        ramps[:, :middle] -= 1
        rising = np.maximum(knots[:, None] - knots[inner], 0)
        falling = np.minimum(knots[:, None] - knots[inner], 0)
        outward = np.where(inner >= middle, rising, falling) * np.sqrt(2 / len(inner))
        shapes = bend_basis(knots, self.knots.mass, outward, len(knots))[0]
        tilt, origin = knots - knots[middle], self.setting.origin
        line = tilt if origin is None else knots - origin
        common = np.column_stack([np.ones_like(knots), line, shapes])
        columns, to_basis = np.arange(len(knots)), np.linalg.inv(common)

        def offer(curves: np.ndarray, inclusion: float, always: bool = False) -> None:
            directions = to_basis @ curves.reshape(len(knots), -1)
            self._offer(Group(columns, directions, inclusion), always)

        skewed = self.knots.proportional and origin is None
        sloping = INCLUSION.slope_if_skewed if skewed else INCLUSION.slope
        offer(ORDINARY * tilt, sloping, always=True)
        offer(ORDINARY * outward, INCLUSION.smooth_bend, always=True)
        offer(self.level * ramps * np.sqrt(2 / len(widths)), INCLUSION.rough_steps)
        offer(ORDINARY * ramps * widths, INCLUSION.rough_slopes)
        # The mean of a skewed outcome lies in its tail, which need not follow the bulk's slope.
        far = np.abs(knots[1:] + knots[:-1] - 2 * knots[middle]) / 2 > _FAR_TAIL * self.knots.core
        if far.any():
            offer(ORDINARY * (ramps * widths)[:, far], INCLUSION.far_tail)
        if self.knots.floor_tie is not None and self.has_x:
            offer(ORDINARY * np.maximum(knots - self.knots.floor_tie, 0), INCLUSION.slope_at_a_tie)
        corners = spaced_rows(len(inner), _MOST_CORNERS)
        for hinge in np.c_[rising[:, corners], falling[:, corners]].T:
            offer(2 * ORDINARY * hinge, INCLUSION.corner / len(corners))
        for bottom, top in self.setting.ties:
            inside = (knots[:-1] >= bottom - RESOLUTION) & (knots[1:] <= top + RESOLUTION)
            if inside.any():
                offer(
                    ORDINARY * (ramps * widths)[:, inside].sum(axis=1),
                    INCLUSION.slope_at_a_tie,
                    True,
                )
                offer(ORDINARY * (ramps * widths)[:, inside], INCLUSION.bend_in_a_tie, True)
        return common

    def _expansion(self) -> Expansion:
        setting, rows = self.setting, self.rows
        features, weight = setting.features[rows], setting.weight[rows]
        effect = (setting.plug_in[rows] - setting.test_points[rows]).mean(axis=1)
        given = features[:, : self.n_given]
        curved = most_curved(given, effect, _MOST_CURVED_COLUMNS)
        curved = np.union1d(curved, self.structure.curved).astype(np.intp)
        size = _count_shapes(setting.n_rows, len(curved))
        splines = Splines.build(features, curved, weight, size, fine=size > KNOT_STEP // 2)
        paired = np.flatnonzero(np.ptp(given, axis=0) > 0) if self.sparse else np.arange(0)
        if len(paired) > _MOST_PAIRED_COLUMNS:
            strength = np.abs((effect - effect.mean()) @ features[:, paired]).round(RANK_DECIMALS)
            paired = np.sort(paired[np.argsort(-strength, kind="stable")[:_MOST_PAIRED_COLUMNS]])
        factor = {column: k for k, own in enumerate(self.structure.factors) for column in own}
        apart = [(a, b) for a, b in combinations(paired, 2) if factor[a] != factor[b]]
        pairs, d = np.array(apart, dtype=np.intp).reshape(-1, 2), features.shape[1]
        centre = weight @ features / weight.sum()
        return Expansion(centre, splines, splines.places(d), pairs)

    def _varying_curves(self, expansion: Expansion, first: int) -> tuple[np.ndarray, list[int]]:
        knots, d = self.knots.values, len(expansion.centre)
        if d == 0:
            return np.zeros((len(knots), 0)), []
        few = self.n_given <= _MOST_WITH_CURVED_SCALES
        smoothest = int(np.sum(_smooth_places(expansion) >= 0)) if few else 0
        curves = [np.ones_like(knots), knots - knots[self.knots.middle]]
        widths = [expansion.width, d + smoothest]
        has_bends = self.sparse and d <= _MOST_BENDING_COLUMNS
        if has_bends:
            curves.append(np.abs(curves[1]))
            widths.append(d)
        for bottom, top in self.setting.ties[:2]:
            inside = np.clip(knots, bottom, top)
            curves.append(inside - inside[self.knots.middle])
            widths.append(d)
        # Where the arms' ties differ in size, g leaves one at a rank that moves with x. Its own
        # step at the top of the tie keeps that corner from bending the curve above.
        for bottom, top in self.setting.ties[:1]:
            below = knots[knots < top - RESOLUTION]
            if len(below) > 1:
                start = below[np.argmin(np.abs(below - top + _TOP_OF_A_TIE * (top - bottom)))]
                step = self.setting.spread * np.clip((knots - start) / (top - start), 0, 1)
                curves.append(step - step[self.knots.middle])
                widths.append(d)
        # A group of people may have tails of its own.
        n_tails = 2 if has_bends and self.categories else 0
        low, high = np.interp([_TAIL_RANK, 1 - _TAIL_RANK], self.knots.rank, knots)
        curves += [np.minimum(knots - low, 0), np.maximum(knots - high, 0)][:n_tails]
        widths += [d] * n_tails
        starts = np.cumsum([first, *widths])
        shift, scale, *others = (start + np.arange(d) for start in starts[:-1])
        tails = [others.pop() for _ in range(n_tails)]
        bend = others.pop(0) if has_bends else None

        for group, always in term_groups(expansion, self.structure, starts[0], self.level):
            self._offer(group, always)
        each = ORDINARY / 2 / np.sqrt(d)
        self._offer(Group.diagonal(scale, each, INCLUSION.all_scales), True)
        for columns in others:
            self._offer(Group.diagonal(columns, 2 * each, INCLUSION.all_in_a_tie), True)
        if bend is not None:
            self._offer(Group.diagonal(bend, each, INCLUSION.all_bends))
        for own in self.categories if bend is not None else ():
            columns = np.concatenate([block[own] for block in (*tails, bend) if block is not None])
            inclusion = INCLUSION.tails_of_a_category / len(self.structure.factors)
            self._offer(Group.diagonal(columns, ORDINARY / 2, inclusion))
        # A feature may stretch the outcome about its middle, or up from its floor. Inside a tie
        # at the floor there is nothing to stretch.
        from_floor = [(shift, -curves[1][0]), (scale, 1.0)]
        if others and self.knots.floor_tie is not None:
            above = max(knots[self.knots.middle] - self.knots.floor_tie, 0.0)
            from_floor = [(shift, above), (scale, 1.0), (others[0], -1.0)]
        likely = INCLUSION.one_scale_if_skewed if self.knots.proportional else INCLUSION.one_scale
        ways = [([(scale, 1.0)], INCLUSION.one_scale), (from_floor, likely)]
        if bend is not None:
            ways += [([(scale, side), (bend, 1.0)], INCLUSION.one_side) for side in (1.0, -1.0)]
        for own, share in singled_out(self.structure):
            for parts, inclusion in ways:
                columns = np.concatenate([block[own] for block, _ in parts])
                sizes = ORDINARY / 2 * np.array([[size] for _, size in parts])
                self._offer(Group(columns, np.kron(sizes, np.eye(len(own))), inclusion * share))
        if smoothest:
            self._offer_curved_scales(expansion, starts[0], starts[1])
        return np.column_stack(curves), widths

    def _offer_curved_scales(self, expansion: Expansion, shift: int, scale: int) -> None:
        inclusion = INCLUSION.curved_scale * (1 / max(len(expansion.places), 2))
        pivot = self.knots.values[self.knots.middle] - self.knots.values[0]
        for smooth, spread in zip(_smooth_places(expansion), expansion.splines.spread, strict=True):
            if len(shapes := smooth[smooth >= 0]):
                stretch = np.diag(ORDINARY / 2 * spread[: len(shapes)])
                columns = np.r_[shift + shapes, scale + shapes]
                self._offer(Group(columns, np.r_[pivot * stretch, stretch], inclusion))
                self._offer(Group(scale + shapes, stretch, inclusion))

    def _level_contrasts(self, first: int, varying: np.ndarray, widths: list[int]) -> np.ndarray:
        """For each indicator and held rank, how far its category moves g from the mean one."""
        features, starts = self.setting.features[self.rows], np.cumsum([first, *widths])
        y0 = np.interp(_HELD_RANKS, self.knots.rank, self.knots.values)
        contrasts = np.zeros((0, starts[-1]))
        for own in self.categories:
            values = features[:, own] - features[:, own].mean(axis=0)
            rows = np.zeros((len(y0), len(own), starts[-1]))
            for start, curve in zip(starts, varying.T, strict=False):
                heights = np.interp(y0, self.knots.values, curve)
                rows[:, :, start + own] = heights[:, None, None] * values[values.argmax(axis=0)]
            contrasts = np.vstack([contrasts, *rows])
        return contrasts
