"""The report at the end of a run, with its verdicts on the held-out data."""

from pathlib import Path

from torchpenal.methods.base import Method
from torchpenal.training.certificates.delivery import Delivery
from torchpenal.training.certificates.examiner import Examiner
from torchpenal.training.report import Report, build_report, feasibility_message, with_held_out
from torchpenal.training.reports.constant import constant_class, constant_warning
from torchpenal.training.reports.models import Models
from torchpenal.training.reports.monitor import ConvergenceMonitor
from torchpenal.training.reports.results import Figures
from torchpenal.training.source import BatchSource

_ONLY_ON_THESE = (
    "Constraints that read the data were checked on {} only, and often fail on new samples. To "
    "certify them, hold some out with data.split(0.3), and give those as validation_data=."
)


def conclude(
    method: Method,
    source: BatchSource,
    monitor: ConvergenceMonitor,
    delivery: Delivery | None,
    test: Examiner | None,
    log_dir: Path | None,
    remarks: list[str],
) -> tuple[Report, Figures, Figures | None]:
    """The run's report, and its model's figures on the training data and on the test data."""
    evaluation, status, message, notes = monitor.conclude()
    evaluator, delivered = monitor.evaluator, None
    if delivery is not None:
        delivered = delivery(evaluation)
        if delivered.evaluation is not evaluation:
            evaluation, notes = delivered.evaluation, []
            status = "unfinished" if status == "converged" and not evaluation.feasible else status
            message = message if status == "infeasible" else feasibility_message(evaluation)
        notes = [*notes, *delivered.notes]
        if not evaluation.feasible:
            notes.insert(0, f"On the training samples: {message}")
        elif (
            label := constant_class(evaluator, evaluation.point, source.evaluation_batch)
        ) is not None:
            notes.insert(0, constant_warning(label))
        message = delivered.certificate.message()
    elif test is None and evaluator.reading_data(evaluation.point):
        notes.append(
            _ONLY_ON_THESE.format("eval_data" if source.has_eval_data else "the training samples")
        )
    figures, point, names = monitor.figures(evaluation), evaluation.point, method.network.names
    report = build_report(
        figures,
        source.notes() + notes + remarks,
        names,
        models=Models(method.agents.template, point, method.network.num_agents),
        disagreement=monitor.disagreement(),
        status=status,
        message=message,
        round=method.round,
        log_dir=log_dir,
    )
    if delivered is not None:
        report = with_held_out(
            report, "validation", delivered.validation, delivered.certificate, names, True
        )
    if test is None:
        return report, figures, None
    on_test, certificate = test(point)
    return (
        with_held_out(report, "test", on_test, certificate, names, test.is_asked and not delivery),
        figures,
        on_test,
    )
