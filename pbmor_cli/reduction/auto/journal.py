"""The record of a search: its steps, its solves with the full model, and its clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pbmor_cli.model.parameters import Sample
from pbmor_cli.reduction.acceptance import Verdict
from pbmor_cli.reduction.auto.report import Point, Step
from pbmor_cli.reduction.clock import Clock
from pbmor_cli.reduction.promise.terms import Promise


@dataclass
class Journal:
    clock: Clock
    history: list[Step] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)

    def record(self, order: int, errors: dict[str, float], phase: str) -> None:
        self.history.append(Step(order, errors, phase))

    def record_check(self, promise: Promise, order: int, verdict: Verdict) -> None:
        self.record(order, verdict.errors, "confirm")
        for omega, sample in verdict.solves:
            self.record_solve(promise, omega, sample, "confirm")

    def record_solve(
        self, promise: Promise, omega: Sequence[float], sample: Sample, phase: str = "grow"
    ) -> None:
        inputs = tuple(sample[u.name] for u in promise.frozen_inputs)
        values = promise.own_parameters(sample)
        self.points.append(Point(tuple(omega), values, inputs if any(inputs) else (), phase))
