"""The seiqr control study on 400 intervals. The error is the cost's, relative to -17913.99108."""

import numpy as np

STUDY = {"h": 0.00245, "b1": 0.4, "c": 0.4, "b2": 0.5, "b3": 0.45, "q": 0.5, "mu": 0.023}


def episim(intervals=400):
    import episim_jax as ep

    model = ep.load("seiqr").with_parameters(STUDY)
    return lambda: ep.optimal_control(model, intervals=intervals).cost


def ipopt():
    """Multiple shooting with one RK4 step an interval, in scalar form, with the exact Hessian."""
    import casadi as ca

    h, b1, c, b2, b3, q, mu = STUDY.values()
    g, alpha, m, p, count, dt = 10, 0.2, 0.0124, 0.4, 400, 0.05
    x, u = ca.SX.sym("x", 5), ca.SX.sym("u", 3)
    (S, E, I, Q, R), (u1, u2, u3) = ca.vertsplit(x), ca.vertsplit(u)
    infection, recovery = (1 - u1) * h * S * I / (1 + alpha * I), (1 + u2) * q * I
    rates = ca.vertcat(
        g - infection - (m + b1 + u3) * S,
        infection - (m + c + b2) * E,
        c * E - recovery - (m + mu + b3) * I,
        b1 * S + b2 * E + b3 * I - (m + p) * Q,
        recovery + u3 * S + p * Q - m * R,
        2 * E + 3 * I - 4 * R + (5 * u1**2 + u2**2 + u3**2) / 2,
    )
    field = ca.Function("field", [x, u], [rates])
    stages = [field(x, u)]
    for fraction in (0.5, 0.5, 1):
        stages.append(field(x + fraction * dt * stages[-1][:5], u))
    change = dt / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
    step = ca.Function("step", [x, u], [x + change[:5], change[5]])

    start = [100, 40, 30, 10, 5]
    states, controls = ca.SX.sym("states", 5, count), ca.SX.sym("controls", 3, count)
    ends, costs = step.map(count)(ca.horzcat(ca.DM(start), states[:, :-1]), controls)
    problem = {"x": ca.veccat(states, controls), "f": ca.sum2(costs), "g": ca.vec(ends - states)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"}}
    solver = ca.nlpsol("solver", "ipopt", problem, options)
    guess = np.concatenate([np.tile(start, count), np.full(3 * count, 0.5)])
    low, high = (np.repeat(ends, [5 * count, 3 * count]) for ends in ([-np.inf, 0], [np.inf, 1]))
    return lambda: float(solver(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0)["f"])


CONTENDERS = {"episim_jax": episim, "CasADi/IPOPT": ipopt, "episim_jax, 10x": lambda: episim(4000)}


def error(cost):
    return abs(cost / -17913.99108 - 1)
