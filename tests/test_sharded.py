import numpy as np

import re_dist


def test_a_users_problem_keeps_its_residuals_on_the_actors(ray_address):
    rows = np.random.default_rng(0).random((9000, 1))

    def statistics(parameters, step, chunk):
        y, r = chunk.rows[:, 0], chunk.state("r", (), np.float64)
        r[:] = step.p * (y - parameters["level"]) + (1 - step.p) * r
        return np.array([(y + step.alpha * r).sum(), len(y)])

    def halfway(parameters, step, sums):
        return {"level": (parameters["level"] + sums[0] / sums[1]) / 2}, 1.0

    mean, level, r, mu = rows.mean(), (5 + rows.mean()) / 2, 0.0, 0.25
    for _ in range(2):
        r = mu / (1 + mu) * (mean - level) + r / (1 + mu)
        level, mu = (level + mean + (1 - mu) / mu * r) / 2, 2 * mu
    result = re_dist.solve_sharded(
        rows, {"level": 5.0}, statistics, halfway, steps=2, mu0=0.25, max_iter=0, workers=2
    )
    np.testing.assert_allclose(result.parameters["level"], level)
