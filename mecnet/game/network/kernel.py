"""The devices' equilibrium around one station, and how that station's sales change with its prices.

As in the module `wardrop`, places of nearly equal cost share the tasks. The solver is compiled for a search
that solves it thousands of times. The network is small enough for a dense matrix, and each solution starts
from a nearby one.
"""

import math

from mecnet.arrays import Floats
from mecnet.compiled import called, compiled, inlined
from mecnet.game.network.locality import ATOM_WIDTH, FIRST_BLUR, Locality, Workspace

# Sums of the squared relative errors in the servers' levels of congestion: the sum that Newton's method aims
# at, and the largest that is accepted if rounding stops its progress.
_EXACT, _ACCEPTED = 1e-18, 1e-12
# The most Newton steps from a nearby solution, the most from any other start, and the most attempts to narrow
# the smoothing.
_WARM_STEPS, _STEPS, _STAGES = 8, 25, 60


@inlined
def _below(values: Floats, low: int, high: int, value: float) -> int:
    """Returns the last index from `low` and before `high` whose entry is below `value`, or else `low`."""
    while high - low > 1:
        middle = (low + high) >> 1
        if values[middle] < value:
            low = middle
        else:
            high = middle
    return low


@inlined
def _demand(
    theta: Floats, share: Floats, area: Floats, first: int, end: int, low: float, high: float
) -> tuple[float, float]:
    """Returns a demand curve's mean over the costs from `low` to `high`, and its derivative by the logarithm
    of the cost, as `Curves.blurred` does. `first` is the index of the knot just below `low`, and `end` is
    that of the curve's last knot."""
    after = first + 1
    fall = (share[after] - share[first]) / (theta[after] - theta[first])
    most = share[first] + (low - theta[first]) * fall
    if high <= theta[after]:
        return most + (high - low) / 2 * fall, fall * (low + high) / 2
    last = _below(theta, after, end, high)
    least = share[last] + (high - theta[last]) / (theta[last + 1] - theta[last]) * (
        share[last + 1] - share[last]
    )
    ends = (theta[after] - low) * (most + share[after]) + (high - theta[last]) * (share[last] + least)
    mean = (ends / 2 + (area[after] - area[last])) / (high - low)
    return mean, min((high * least - low * most) / (high - low) - mean, 0.0)


@inlined
def _delays(net: Locality, work: Workspace) -> None:
    """Writes to `work` each server's δ at its present load (or other level of congestion), and the derivative
    of δ by that level."""
    kinds, programs = len(net.overlap), net.asked.shape[1]
    for i in range(len(work.level)):
        server, kind = divmod(i, kinds)
        node = _below(net.nodes, 0, len(net.nodes) - 1, work.level[i])
        width, c = net.nodes[node + 1] - net.nodes[node], net.cubics[net.table[server], node]
        x = (work.level[i] - net.nodes[node]) / width
        congestion = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
        rise = (c[1] + x * (2 * c[2] + 3 * x * c[3])) / width
        for program in range(kind, programs, kinds):
            work.delta[server, program] = (1 + net.scale[server, program] * congestion) / net.cpu[server]
            work.slope[server, program] = net.scale[server, program] * rise / net.cpu[server]


@inlined
def _choose(net: Locality, work: Workspace, row: int, blur: float, reach: float) -> None:
    """Writes to `work` what share of the class of similar tasks `row` offloads, and how that share divides
    among the routes.

    Routes are chosen in proportion to cost^(-1/blur). A route that costs at least `reach` times as much as
    the cheapest gets no tasks.
    """
    origin, program, lanes, least = net.origin[row], net.program[row], net.leads.shape[1], math.inf
    for lane in range(lanes):
        server = net.leads[origin, lane]
        cost = net.asked[server, program] + work.delta[server, program] + net.transfer[row, lane]
        work.cost[row, lane], work.choice[row, lane], least = cost, 0.0, min(least, cost)
    work.offload[row] = work.offload_slope[row] = 0.0
    if least == math.inf:
        return
    total, dearest = 0.0, least * reach
    for lane in range(lanes):
        if work.cost[row, lane] < dearest:
            odds = least / work.cost[row, lane]
            work.choice[row, lane] = 1.0 if odds == 1 else math.exp(math.log(odds) / blur)
            total += work.choice[row, lane]
    if total > 1:
        least *= math.exp(-blur * math.log(total))
        for lane in range(lanes):
            work.choice[row, lane] /= total
    low, high, knot = least * (1 - ATOM_WIDTH * blur), least * (1 + ATOM_WIDTH * blur), work.knot[row]
    if low <= net.theta[knot] or low > net.theta[knot + 1]:
        work.knot[row] = knot = _below(net.theta, net.first_knot[row], net.last_knot[row], low)
    work.threshold[row] = least
    work.offload[row], work.offload_slope[row] = _demand(
        net.theta, net.share, net.area, knot, net.last_knot[row], low, high
    )


@called
def _respond(net: Locality, work: Workspace, blur: float) -> float:
    """Works out where devices send their tasks, given the loads (or other levels of congestion) that they
    believe the servers to have. Returns the sum of the squared relative differences between those levels and
    the ones that the choices cause."""
    kinds, servers, lanes = len(net.overlap), len(net.cpu), net.leads.shape[1]
    work.passes[0] += 1
    reach = math.exp(36 * blur)  # Odds of exp(-36) are lost in rounding.
    _delays(net, work)
    work.by_lane[:] = 0.0
    work.by_kind[:] = 0.0
    for row in range(len(net.origin)):
        _choose(net, work, row, blur, reach)
        origin, kind = net.origin[row], net.program[row] if kinds > 1 else 0
        for lane in range(lanes):
            server = net.leads[origin, lane]
            if work.choice[row, lane] > 0 and server < servers:
                load = net.weight[row, lane] * work.offload[row] * work.choice[row, lane]
                work.by_lane[origin, lane] += load
                work.by_kind[server, kind] += load
    for server in range(servers):
        work.total[server], work.own[server] = 1e-300, 0.0
        for kind in range(kinds):
            work.total[server] += work.by_kind[server, kind]
    for origin in range(len(net.leads)):
        for lane in range(lanes):
            server = net.leads[origin, lane]
            if server < servers:
                load = work.by_lane[origin, lane]
                work.own[server] += net.one_device[origin] * load * (load / work.total[server])
    error = 0.0
    for i in range(len(work.level)):
        (server, kind), mean = divmod(i, kinds), 0.0
        for other in range(kinds):
            mean += net.overlap[kind, other] * work.by_kind[server, other] / work.total[server]
        work.mean_overlap[i] = mean
        work.excess[i] = mean * max(work.total[server] - work.own[server], 0.0) - work.level[i]
        error += (work.excess[i] / work.unit[i]) ** 2
    return error


@inlined
def _shift(work: Workspace, row: int, lane: int, dearer: int, kept: float, slope: float) -> float:
    """Returns the derivative of the share of the class of similar tasks `row` that takes the route `lane`,
    with respect to the cost of the route `dearer`. A higher cost both moves tasks to other routes and keeps
    more of them on their devices.

    `kept` is the class's offloaded share divided by the relative width over which the choice is smoothed.
    `slope` is the derivative of the offloaded share with respect to the logarithm of the cost.
    """
    gained = work.choice[row, lane] * slope + kept * (work.choice[row, lane] - (lane == dearer))
    return float(gained * work.choice[row, dearer] / work.cost[row, dearer])


@called
def _linearise(net: Locality, work: Workspace, blur: float) -> None:
    """Fills `work.matrix` with the linear equations for Newton's step, and for the derivatives of the
    servers' loads (or other levels of congestion) by the prices."""
    kinds, servers, lanes, size = len(net.overlap), len(net.cpu), net.leads.shape[1], len(work.level)
    work.matrix[:] = 0.0
    for i in range(size):
        work.matrix[i, i], work.matrix[i, size] = 1.0, work.excess[i]
    for row in range(len(net.origin)):
        origin, program, kept = net.origin[row], net.program[row], work.offload[row] / blur
        kind = program if kinds > 1 else 0
        for lane in range(lanes if kept > 0 else 0):
            server = net.leads[origin, lane]
            if work.choice[row, lane] == 0 or server >= servers:
                continue
            others = 1 - work.own[server] / work.total[server]
            excluded = (
                2
                * (work.own[server] - net.one_device[origin] * work.by_lane[origin, lane])
                / work.total[server]
            )
            for dearer in range(lanes):
                rival = net.leads[origin, dearer]
                if work.choice[row, dearer] == 0 or rival >= servers:
                    continue
                load = net.weight[row, lane] * _shift(work, row, lane, dearer, kept, work.offload_slope[row])
                for met in range(kinds):
                    i = server * kinds + met
                    caused = load * (net.overlap[met, kind] * others + work.mean_overlap[i] * excluded)
                    work.matrix[i, rival * kinds + kind] -= caused * work.slope[rival, program]
                    if rival == 0:
                        work.matrix[i, size + 1 + program] += caused


@called
def _eliminate(matrix: Floats) -> None:
    """Solves linear equations in place by Gaussian elimination. The leading square of `matrix` has the
    coefficients. Each further column is a right-hand side, and is replaced by its solution."""
    size, width = matrix.shape
    for i in range(size):
        pivot = i
        for row in range(i + 1, size):
            if abs(matrix[row, i]) > abs(matrix[pivot, i]):
                pivot = row
        factor = 1 / matrix[pivot, i]
        for column in range(i, width):
            value = matrix[pivot, column] * factor
            matrix[pivot, column], matrix[i, column] = matrix[i, column], value
        for row in range(i + 1, size):
            factor = matrix[row, i]
            if factor != 0:
                for column in range(i + 1, width):
                    matrix[row, column] -= factor * matrix[i, column]
    for i in range(size - 1, 0, -1):
        for row in range(i):
            factor = matrix[row, i]
            if factor != 0:
                for column in range(size, width):
                    matrix[row, column] -= factor * matrix[i, column]


@inlined
def _sales(net: Locality, work: Workspace, blur: float) -> None:
    """Writes to `work` the cycles that the station (server 0) sells of each program, and their derivatives by
    the program's price and by the servers' levels of congestion."""
    kinds, lanes = len(net.overlap), net.leads.shape[1]
    work.sold[:] = 0.0
    work.by_price[:] = 0.0
    work.by_level[:] = 0.0
    for row in range(len(net.origin)):
        origin, program = net.origin[row], net.program[row]
        for lane in range(lanes):
            if net.leads[origin, lane] or work.choice[row, lane] == 0:
                continue
            low, high = (
                (work.threshold[row] * (1 - ATOM_WIDTH * blur)),
                work.threshold[row] * (1 + ATOM_WIDTH * blur),
            )
            leaving, slope = _demand(
                net.theta, net.work_share, net.work_area, work.knot[row], net.last_knot[row], low, high
            )
            work.sold[program] += net.cycles[row] * leaving * work.choice[row, lane]
            for dearer in range(lanes):
                rival = net.leads[origin, dearer]
                if work.choice[row, dearer] > 0 and rival < len(net.cpu):
                    cycles = net.cycles[row] * _shift(work, row, lane, dearer, leaving / blur, slope)
                    work.by_level[program, rival * kinds + program % kinds] += (
                        cycles * work.slope[rival, program]
                    )
                    work.by_price[program] += cycles * (rival == 0)


@compiled
def _newton(net: Locality, work: Workspace, blur: float, tolerance: float, steps: int) -> int:
    """Solves for the devices' equilibrium by Newton's method, with their choice smoothed over the relative
    difference in cost `blur`. Returns the steps that it took, or -1 if it did not converge.

    No step takes a server's load (or other level of congestion) below 0, or more than 90% of the way to where
    δ is infinite.
    """
    size, length, error, step = len(work.level), 1.0, math.inf, 0
    for i in range(size):
        work.before_step[i], work.matrix[i, size] = work.before_stage[i], work.level[i] - work.before_stage[i]
    while step <= steps and length >= 1e-4:
        for i in range(size):
            start = work.before_step[i]
            move = min(length * work.matrix[i, size], 0.9 * (net.limit[i // len(net.overlap)] - start))
            work.level[i] = max(start + move, 0.0)
            if not step:
                work.unit[i] = 1 + work.level[i]
        trial = _respond(net, work, blur)
        if not (trial <= error * (1 - 0.1 * length) or trial < _ACCEPTED):
            length *= 0.4
            continue
        _linearise(net, work, blur)
        _eliminate(work.matrix)
        if trial < tolerance or (trial > error / 4 and trial < _ACCEPTED):
            _sales(net, work, blur)
            return step
        for i in range(size):
            work.before_step[i] = work.level[i]
        error, length, step = trial, 1.0, step + 1
    return -1


def settle(net: Locality, work: Workspace, blur: float) -> bool:
    """Finds the devices' equilibrium and writes it to `work`. Returns whether it succeeded. `blur` smooths
    the choice: it is the relative difference in cost within which places share the tasks.

    If Newton's method fails from the guess in `work.level`, the blur is widened until it succeeds. The
    solution is then followed as the blur shrinks again.
    """
    wide, guess, taken = blur, work.level.copy(), _newton(net, work, blur, _EXACT, _WARM_STEPS)
    while taken < 0 and wide < FIRST_BLUR:
        wide, work.level[:] = min(30 * wide, FIRST_BLUR), guess
        taken = _newton(net, work, wide, (0.02 * wide) ** 2, _WARM_STEPS if wide < FIRST_BLUR else _STEPS)
    if taken < 0:
        work.level[:] = work.before_stage[:] = 0.0
        taken = _newton(net, work, wide, (0.02 * wide) ** 2, _STEPS)
    if taken < 0 or wide == blur:
        return taken >= 0
    work.before_stage[:], trend, factor = work.level, 0 * guess, 8.0
    for _ in range(_STAGES):
        finer = max(wide / factor, blur)
        work.level[:] = work.before_stage + trend * (finer - wide)
        taken = _newton(net, work, finer, _EXACT if finer == blur else (0.02 * finer) ** 2, _STEPS)
        if taken < 0:
            factor = math.sqrt(wide / finer)
        elif finer == blur:
            return True
        else:
            trend = (work.level - work.before_stage) / (finer - wide)
            work.before_stage[:], wide = work.level, finer
            factor = min(factor ** (1.5 if taken <= 4 else 1.0 if taken <= 10 else 0.8), 30.0)
    return False
