"""What a ``Solver`` keeps from one solve to the next."""

from collections.abc import Sequence

from fastvi_kernels.scalars import Vector

from .._driver.situation import Attempt, Facts
from .._inputs.caching import cached_property
from .._methods import Settings
from .._methods.first_order import FirstOrder, switch
from .._methods.scaling import Equilibration, Scaling
from .._methods.tuning import Tuning
from .._newton.affine import AffineStages, Known
from .._newton.congruence import congruent_weights
from .._newton.differences import Differences
from .._problem.equilibration import Weights, equilibrate, with_moderate_offset
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point

_STALE = 10.0  # the spread between old weights and new at which a method begins again
_GUESSING = "active_set", "working_sets"
_CONGRUENT = "adm", "pdpcm"  # the methods that may scale each row and column of a PSD matrix
_SLOW = 700  # steps, after which a program counts as hard


class Workspace:
    """Each part is built when a solve first needs it.

    ``settings`` are those of the first-order method. ``facts`` say what the caller asked for, and
    what the records of earlier solves have shown.
    """

    def __init__(self, settings: Settings, facts: Facts) -> None:
        self.settings = settings
        self.facts = facts
        self.tuning: Tuning | None = None
        self.differences = Differences()
        self._is_averaged = False
        self._known = Known()
        self._weighed: tuple[Vector, Weights] | None = None

    @property
    def name(self) -> str:
        """Return the method's name, as the caller gave it."""
        return self.settings.name if self.facts.method == "first_order" else self.facts.method

    def following(self, earlier: "Workspace") -> "Workspace":
        """Take what outlasts new matrices. The scaling does not."""
        self._known = Known(earlier._known.analysis)
        self.facts = earlier.facts._replace(earlier_work=0.0)
        return self

    def learn(self, record: Sequence[Attempt], step_work: float, *, success: bool) -> None:
        """Keep what the record of a solve says about the next one."""
        if not record:
            return
        last = record[-1]
        is_won = success and last.has_factorised
        is_guessed = is_won and all(attempt.choice.stage in _GUESSING for attempt in record)
        is_repeat = self.facts.last_stage is not None
        steps = sum(attempt.steps for attempt in record if attempt.choice.stage == "first_order")
        self.facts = self.facts._replace(
            earlier_work=self.facts.earlier_work + steps * step_work,
            last_stage=last.choice.stage if is_won else None,
            missed_guesses=0 if is_guessed or not is_repeat else self.facts.missed_guesses + 1,
        )

    def _built_stages(self) -> list[AffineStages]:
        return [vars(self)[name] for name in ("affine", "unscaled") if name in vars(self)]

    def refresh(self, model: Model, x: Vector) -> None:
        """Begin a solve, on a model with the same matrices and new vectors."""
        self._model = model
        self._x = x
        scalings = {stages.scaling for stages in self._built_stages()}
        if "scaling" in vars(self):
            scalings.add(self.scaling)
        for scaling in scalings:
            scaling.refresh(model)
        for stages in self._built_stages():
            stages.refresh()

    def weigh(self, x: Vector) -> Weights:
        """Equilibrate at this point. The weights of an affine F are the same at any."""
        is_affine = isinstance(self._model.F, AffineEvaluator)
        if self._weighed is None or not (is_affine or self._weighed[0] is x):
            self._weighed = x, equilibrate(self._model, x)
        return self._weighed[1]

    @cached_property
    def scaling(self) -> Scaling:
        """That of the first-order method, and of the search for a certificate."""
        if not switch(self.settings, self.settings.scaling):
            return Scaling(self._model)
        return Equilibration(self._model, self._congruent_if_linear() or self.weigh(self._x))

    def _congruent_if_linear(self) -> Weights | None:
        """Return weights ``D X D`` for PSD cones, if F is constant and the method can use them.

        In any other case such weights would leave the subproblems without closed forms.
        """
        model, F = self._model, self._model.F
        if not (model.domain.psd_sides and self.settings.name in _CONGRUENT):
            return None
        is_constant = isinstance(F, AffineEvaluator) and F.M.explicit and not F.M.largest()
        return congruent_weights(model) if is_constant and model.A.explicit else None

    @cached_property
    def affine(self) -> AffineStages:
        """They share the scaling if they can. An averaged method's does not suit their shifts."""
        if congruent := congruent_weights(self._model):
            return AffineStages(Equilibration(self._model, congruent), self._known)
        model, plain = self._model, self.weigh(self._x)
        weights = with_moderate_offset(model, plain) if model.m else plain
        is_shared = weights is plain and not self._is_averaged
        scaling = self.scaling if is_shared else Equilibration(model, weights)
        return AffineStages(scaling, self._known)

    @cached_property
    def unscaled(self) -> AffineStages:
        """Pivoted LU needs no scaling, which would be most of the work on a small problem."""
        return AffineStages(Scaling(self._model), self._known)

    def first_order(self, settings: Settings, start: Point, steps: int = 0) -> FirstOrder:
        stage = FirstOrder(
            settings, self.scaling, start, self.tuning, averaged=self._is_averaged, steps=steps
        )
        self.tuning = stage.tuning
        return stage

    def continued(self, method: FirstOrder, start: Point | None, *, is_fast: bool) -> FirstOrder:
        """Return the method as it is, or begun again.

        It begins again from a new ``start``, with new weights where a curved F has left the old
        ones behind, and with averaging on a hard program. Weights cost a dozen values of F or more,
        so they stand while the method ``is_fast``.
        """
        model, scaling = self._model, self.scaling
        may_be_stale = not (isinstance(model.F, AffineEvaluator) or is_fast)
        if may_be_stale and isinstance(scaling, Equilibration) and self.settings._untouched:
            here = start or method.point()
            weights = self.weigh(here[0])
            change = weights.d / scaling.d
            if change.max() > _STALE * change.min():
                start = here
                self._rescale(weights)
        if method.steps >= _SLOW and method.would_gain_from_averaging:
            start = start or method.point()
            self._is_averaged = True
            congruent = self._congruent_if_linear()
            self._rescale(congruent or equilibrate(model, start[0], geometric=model.A.explicit))
        return method if start is None else self.first_order(method.settings, start, method.steps)

    def _rescale(self, weights: Weights) -> None:
        self.scaling = Equilibration(self._model, weights)
        self.tuning = None
