"""A review of a log -> its HTML."""

from collections.abc import Callable, Sequence
from functools import partial

from markupsafe import Markup
from matplotlib.figure import Figure

from qaoi.explore.tasks import release
from qaoi.plot_style import styled
from qaoi.report.drawing import NARROW, WIDE, Canvas, inline_svg
from qaoi.report.field_figures import COLOURS, draw_ages, draw_history, draw_losses
from qaoi.report.page import template
from qaoi_field import findings
from qaoi_field.fit import CONFIDENCE
from qaoi_field.review import ModemReview, Review
from qaoi_offline.solver.metrics import PERCENTILES

MODEMS_DRAWN = 6


def field_page(review: Review, log_name: str, notes: Sequence[str]) -> str:
    with styled():
        plots = [
            _plots(modem, review, number) if number < MODEMS_DRAWN else {}
            for number, modem in enumerate(review.modems)
        ]
    bundle = review.plan.bundle
    return template("field.html.jinja").render(
        version=release(),
        review=review,
        log_name=log_name,
        plan_name=bundle.folder.resolve().name if bundle else review.plan.scenario.path.name,
        notes=notes,
        findings=findings,
        modem_plots=plots,
        modems_drawn=MODEMS_DRAWN,
        percentiles=PERCENTILES,
        confidence=CONFIDENCE,
        colours=COLOURS,
        slot_s=review.slot_s,
    )


def _plots(modem: ModemReview, review: Review, number: int) -> dict[str, dict[str, Markup]]:
    drawings: dict[str, Callable[[Canvas], Figure]] = {}
    if modem.reads.mean is not None:
        drawings["history"] = partial(draw_history, modem, review)
        drawings["ages"] = partial(draw_ages, modem, review)
    if modem.advice.by_elevation:
        drawings["losses"] = partial(draw_losses, modem)
    return {
        name: {c.name: inline_svg(draw(c), f"{name}{c.name}{number}") for c in (WIDE, NARROW)}
        for name, draw in drawings.items()
    }
