"""What runs when. The numbers are those of the list in ``docs/choosing.md``."""

from .._driver.loop import Loop
from .._driver.result import SOLVED
from .._driver.stage import Stages
from .attempts import NewtonAttempts
from .certificates import CertificateSearch
from .costs import FIRST_REVIEW
from .workspace import Workspace

_SUSPICIOUS = 400  # iterations after which a lack of progress prompts a search for a certificate


def schedule(loop: Loop, workspace: Workspace) -> Stages:
    """The loop ends it as soon as a point is solved. A named method skips Newton's steps."""
    monitor = loop.monitor
    start, errors = monitor.best, [monitor.error]
    search = CertificateSearch(lambda: workspace.scaling, lambda: loop.deadline)
    newton = NewtonAttempts(monitor, workspace, search) if workspace.uses_newton else None

    # 1. Newton goes first where it is cheap, or where it finished the last solve.
    if newton and (verdict := (yield from newton.at_once())):
        return verdict

    # 2. The scaled and accelerated method runs, with reviews at doubling intervals.
    method, review = workspace.first_order(start), FIRST_REVIEW
    while True:
        yield from method.until(review)
        trend, drift = method.trend, method.drift()
        errors.append(max(trend.lowest, 1e-300))
        review *= 2

        # 3. If progress has stopped, the iterates' drift may lead to a certificate.
        stuck = trend.trouble or (trend.steps >= _SUSPICIOUS and errors[-2] < 1.2 * errors[-1])
        if stuck and (verdict := SOLVED if monitor.allow_for_noise() else search.along(drift)):
            return verdict

        # 4. Newton takes over if it is the cheaper way. If it fails, the method carries on.
        if newton and (verdict := (yield from newton.if_cheaper(method, errors))):
            return verdict

        # 5. A method that has stalled or diverged ends the solve, after a full search.
        if trend.trouble:
            return search.everywhere() or search.noted(trend.trouble)
        is_behind = newton and monitor.error < min(0.01 * trend.lowest, 0.01 * errors[0])
        method = workspace.restarted(method, monitor.best if is_behind else None)
